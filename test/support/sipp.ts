/** SIPp, with scenarios that are put together from steps. */
import { existsSync, readFileSync } from 'node:fs';
import { expect } from 'vitest';
import { serve } from './command.ts';
import { freePort, startPeer } from './peers.ts';
import { ANY, Phone } from './phone.ts';

const SDP = 'v=0\no=[local_port] 1 1 IN IP4 127.0.0.1\ns=-\nc=IN IP4 127.0.0.1\nt=0 0\nm=audio 4000 RTP/AVP 0';
const CONTACT = 'Contact: <sip:sipp@[local_ip]:[local_port];transport=[transport]>';
const VIA = 'Via: SIP/2.0/[transport] [local_ip]:[local_port];branch=';

function send(lines, { hasSdp, isRepeated } = {}) {
  const rest = hasSdp ? ['Content-Type: application/sdp', 'Content-Length: [len]', '', SDP] : ['Content-Length: 0', ''];
  return `<send${isRepeated ? ' retrans="500"' : ''}><![CDATA[\n${[...lines, ...rest].join('\n')}\n]]></send>`;
}

const keep = (header, name) => `<ereg regexp=".*" search_in="hdr" header="${header}:" assign_to="${name}"/>`;
const hears = (code, isOptional) => `<recv response="${code}"${isOptional ? ' optional="true"' : ' rrs="true"'}/>`;
const ours = (cseq, tag = '[peer_tag_param]') => [
  'From: "Alice A" <sip:alice@[remote_ip]>;tag=[pid]-[call_number]',
  `To: <sip:[service]@[remote_ip]>${tag}`,
  'Call-ID: [call_id]',
  `CSeq: ${cseq}`,
];
const FIRST = 'sip:[service]@[remote_ip]:[remote_port] SIP/2.0';
const FIRST_VIA = `${VIA}z9hG4bK-[pid]-[call_number]`;
const within = (method, cseq) => [
  `${method} [next_url] SIP/2.0`,
  `${VIA}[branch]`,
  '[routes]',
  ...ours(`${cseq} ${method}`),
];
const echo = (code, tag = '') => [
  `SIP/2.0 ${code} Fine`,
  '[last_Via:]',
  '[last_Record-Route:]',
  '[last_From:]',
  `[last_To:]${tag}`,
  '[last_Call-ID:]',
  '[last_CSeq:]',
  CONTACT,
];
const TAG = ';tag=[pid]-[call_number]';

export const steps = {
  // As the caller.
  invite:
    send([`INVITE ${FIRST}`, FIRST_VIA, ...ours('1 INVITE', ''), CONTACT], { hasSdp: true, isRepeated: true }) +
    hears(100, true),
  hears,
  ack: send(within('ACK', 1)),
  ackFailure: send([`ACK ${FIRST}`, FIRST_VIA, ...ours('1 ACK')]),
  bye: send(within('BYE', 2), { isRepeated: true }) + '<recv response="200" response_txn="bye"/>',
  // As the callee.
  invited: (pattern = '.') =>
    `<recv request="INVITE" rrs="true"><action><ereg regexp="${pattern}" search_in="msg" check_it="true" assign_to="uri"/>${keep('From', 'from')}${keep('To', 'to')}${keep('CSeq', 'cseq')}</action></recv><Reference variables="uri,from,to,cseq"/>`,
  rings: send(echo(180, TAG)),
  answers: send(echo(200, TAG), { hasSdp: true, isRepeated: true }),
  refuses: (code) => `${send(echo(code, TAG), { isRepeated: true })}<recv request="ACK"/>`,
  cancelled: `<recv request="CANCEL"/>${send(echo(200, TAG))}${send(echo(487, TAG).with(6, 'CSeq: [$cseq]'))}<recv request="ACK"/>`,
  acked: '<recv request="ACK"/>',
  hangsUp:
    send(
      [
        'BYE [next_url] SIP/2.0',
        `${VIA}[branch]`,
        '[routes]',
        `From: [$to]${TAG}`,
        'To: [$from]',
        'Call-ID: [call_id]',
        'CSeq: 1 BYE',
      ],
      { isRepeated: true },
    ) + hears(200),
  // As either.
  reinvited: `<recv request="INVITE"/>${send(echo(200), { hasSdp: true, isRepeated: true })}<recv request="ACK"/>`,
  hungUpOn: `<recv request="BYE"/>${send(echo(200))}`,
  pause: (ms) => `<pause milliseconds="${ms}"/>`,
};
steps.bye = steps.bye.replace('<send', '<send start_txn="bye"');

const { invite, ack, bye, invited, rings, answers, acked, hungUpOn } = steps;
export const CALLER = [invite, hears(180, true), hears(200), ack, bye];
export const CALLEE = [invited(), rings, answers, acked, hungUpOn];

/** `host` has a `root` for SIPp's files, and the `ports` that it takes SIP on. */
export function sippFor({ root, ports }) {
  async function run(scenario, { transport = 'udp', calls = 1, words = [] }, target) {
    const [port, media, control] = [await freePort(), await freePort(), await freePort()];
    root.write(
      `${port}.xml`,
      `<?xml version="1.0"?>\n<scenario name="${port}">\n${scenario.join('\n')}\n</scenario>\n`,
    );
    const peer = await startPeer(
      'sipp',
      [
        ...[
          '-sf',
          `${port}.xml`,
          '-t',
          `${transport[0]}1`,
          '-m',
          calls,
          '-l',
          calls,
          '-nostdin',
          '-buff_size',
          2 ** 22,
        ],
        ...[
          '-i',
          '127.0.0.1',
          '-bind_local',
          '-p',
          port,
          '-mi',
          '127.0.0.1',
          '-mp',
          media,
          '-ci',
          '127.0.0.1',
          '-cp',
          control,
        ],
        ...[
          '-timeout',
          '150s',
          '-timeout_error',
          '-max_socket',
          100,
          '-trace_stat',
          '-stf',
          `${port}.csv`,
          '-trace_err',
          '-error_file',
          `${port}.log`,
        ],
        ...words,
        ...target,
      ].map(String),
      { cwd: root.path },
    );
    const read = (name) => (existsSync(root.at(name)) ? readFileSync(root.at(name), 'utf8') : '');
    return {
      port,

      /** Resolves, with its statistics, when all of its calls have gone as the scenario says. */
      async passed() {
        const code = await peer.exited;
        const rows = read(`${port}.csv`)
          .trim()
          .split('\n')
          .map((row) => row.split(';'));
        const stats = Object.fromEntries(rows[0].map((name, at) => [name, Number(rows.at(-1)[at])]));
        const why = read(`${port}.log`).slice(0, 3000) || peer.output.slice(-1000);
        expect([code, stats['SuccessfulCall(C)'], stats['FailedCall(C)']], why).toEqual([0, calls, 0]);
        return stats;
      },
    };
  }

  async function listener(scenario, options = {}) {
    const sipp = await run(scenario, options, []);
    const entry = `0100007F:${sipp.port.toString(16).toUpperCase().padStart(4, '0')} 00000000:0000`;
    await expect.poll(() => readFileSync(`/proc/net/${options.transport ?? 'udp'}`, 'utf8').includes(entry)).toBe(true);
    return sipp;
  }

  return {
    listener,

    caller: (user, scenario, options = {}) =>
      run(scenario, options, ['-s', user, `127.0.0.1:${options.port ?? ports[options.transport ?? 'udp']}`]),

    /** A scenario begins either by sending or by receiving, so another party registers it. */
    async callee(user, scenario, options = {}) {
      const sipp = await listener(scenario, options);
      const registering = await Phone.open(`${user}@localhost`, { hostPort: ports.udp });
      const Contact = `<sip:${user}@127.0.0.1:${sipp.port};transport=${options.transport ?? 'udp'}>`;
      expect(await registering.register({ Contact })).toMatchObject({ code: 200 });
      return sipp;
    },
  };
}

/** `slphost serve` with SIP, on the real clock. */
export async function serveSip({ sip, config, shipped = ['b2bua'], ...contents } = {}) {
  const host = await serve({
    shipped,
    config: { defaultSlp: shipped[0], ...config, sip: { udp: ANY, tcp: ANY, ...sip } },
    ...contents,
  });
  host.ports = Object.fromEntries(
    host.urls.sip.split(' ').map((point) => [point.split(':')[0], Number(point.split(':')[2])]),
  );
  host.sipp = sippFor(host);
  return host;
}
