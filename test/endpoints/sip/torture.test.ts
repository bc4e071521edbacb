/** Messages of the same forms as the valid ones of RFC 4475 §3.1.1, each aimed at a registered user. */
import { describe, expect, test } from 'vitest';
import { sdp, startSip } from '../../support/phone.ts';

const utf8 = (text) => Buffer.from(text).toString('latin1');
const long = (word) => word.repeat(Math.ceil(240 / word.length));
const SDP = `${sdp('a')}m=video 4002 RTP/AVP 31\r\n`;
const BINARY =
  '--cut\r\nContent-Type: text/plain\r\n\r\nhi\r\n--cut\r\nContent-Type: application/octet-stream\r\n\r\n0\x82\x01\x00\xff\r\n\x00\r\n--cut--\r\n';

/** The first line and the headers that a form does not have itself are the usual ones. */
function message(alice, method, uri, own, body = '') {
  const usual = [
    [/^v(ia)?\s*:/i, `Via: ${alice.via()}`],
    [/^f(rom)?\s*:/i, 'From: sip:alice@localhost;tag=1'],
    [/^to?\s*:/i, 'To: sip:bob@localhost'],
    [/^(i|call-id)\s*:/i, 'Call-ID: torture'],
    [/^cseq\s*:/i, `CSeq: 1 ${method}`],
    [/^(l|content-length)\s*:/i, `l: ${body.length}`],
  ].flatMap(([name, line]) => (own.some((each) => name.test(each)) ? [] : line));
  return [`${method} ${uri} SIP/2.0`, ...usual, ...own, '', body].join('\r\n');
}

const REQUESTS = {
  'wsinv: folding and white space everywhere': (alice, port) => [
    message(
      alice,
      'INVITE',
      'sip:bob@localhost;noSuchParam',
      [
        'tO :\r\n sip:bob@localhost ;   odd    = 7',
        'FROM   : "A \\\\\\" B"       <sip:alice@localhost>\r\n  ;\r\n  tag = 5x',
        'mAx-FoRwArDs: 0051',
        `Content-Length   : ${SDP.length}`,
        'cseq: 0003\r\n  INVITE',
        `Via  : SIP  /   2.0\r\n /${alice.transport.toUpperCase()}\r\n    ${alice.place};branch=nocookie;rport`,
        's :',
        'X-Folded:   one\r\n two',
        'X-Marks: ;;,,;',
        'Content-Type: application/sdp',
        `Route:\r\n <sip:127.0.0.1:${port};lr;with=value;without>`,
        'v:  SIP  / 2.0  / TCP     a.test   ;\r\n  branch  =   z9hG4bKa  ,\r\n SIP  /    2.0   / UDP  192.0.2.9   ; branch=\r\n z9hG4bKb',
        `m:"Say \\"\\"" <${alice.contact}> ; fresh =\r\n      value ;\r\n  bare ; q = 0.25`,
      ],
      SDP,
    ),
    { From: /^"A \\\\\\" B" </, 'X-Folded': 'one two', 'X-Marks': ';;,,;', 'Max-Forwards': '50', body: SDP },
  ],
  'intmeth: every character that a token, a user and a word may have': (alice) => [
    message(alice, 'MESSAGE', 'sip:bob:&pass=1,is$(odd)~*@localhost', [
      'To: "BEL:\\\x07 NUL:\\\x00 DEL:\\\x7f" <sip:bob@localhost>',
      utf8(
        `From: one~\` two'+_ three*%!.- <sip:a_odd.U~(x!x)&it's+$/so?,/;;*@localhost>;p''~+*_!.-%="значение";tag=_t~1'+\`*%!-.`,
      ),
      'Call-ID: word%ZK-!.*_+\'@word`~)(><:\\/"][?}{',
      'Max-Forwards: 255',
      utf8("X-!.%*+_`'~:\ufeff電話"),
    ]),
    { "X-!.%*+_`'~": utf8('\ufeff電話') },
  ],
  'esc01: escapes': (alice) => [
    message(alice, 'INVITE', 'sip:%62o%62@localhost', [
      'To: sip:%62ob@localhost',
      'From: <sip:with%20two%20spaces@localhost>;tag=9',
      `Contact:\r\n  <sip:al%69ce@${alice.place};%6C%72;k%65y=v%61l%25%34%31>`,
    ]),
    { From: /^<sip:with%20two%20spaces@/ },
  ],
  'esc02: a % that is no escape': (alice) => [
    message(alice, 'MESSAGE', 'sip:bob@localhost', [
      'From: "%Q%45" <sip:alice@localhost>;tag=1',
      'C%6Fntact: <sip:x@y>',
    ]),
    { From: /^"%Q%45" </, 'C%6Fntact': '<sip:x@y>' },
  ],
  'lwsdisp: no space after a display name': (alice) => [
    message(alice, 'OPTIONS', 'sip:bob@localhost', ['From: alice<sip:alice@localhost>;tag=1']),
    { From: /^"alice" <sip:alice@/ },
  ],
  'longreq: long values and many Vias': (alice) => [
    message(
      alice,
      'INVITE',
      'sip:bob@localhost',
      [
        `To: "${long('name')}" <sip:bob@localhost:6000;p=${long('value')};${long('key')}=short>`,
        `F: sip:${long('caller')}@localhost;tag=${long('31')};${long('key')}=${long('value')};${long('flag')}`,
        `Call-ID: ${long('id')}.${long('really')}`,
        'CSeq: 2000000 INVITE',
        `X-${long('Name')}: ${long('value')}; ${long('key')} = ${long('value')}`,
        `Via: ${alice.via()}`,
        ...Array.from({ length: 33 }, (_, n) => `${['v', 'V', 'VIa ', 'viA'][n % 4]}: SIP/2.0/TCP h${n}.test`),
        `Via: SIP/2.0/TCP last.test;received=192.0.2.5;branch=${long('long')}`,
        `Contact: <sip:${long('caller')}@${alice.place}>`,
      ],
      SDP,
    ),
    { From: new RegExp(long('caller')), body: SDP },
  ],
  'semiuri: parameters in the user part': (alice) => [
    message(alice, 'OPTIONS', 'sip:bob;via=x%40far.test@localhost', [
      'Accept: application/sdp,\r\n        message/sipfrag',
    ]),
    { Accept: /sdp,\s+message/ },
  ],
  'transports: unknown transports in Via': (alice) => [
    message(alice, 'OPTIONS', 'sip:bob@localhost', [
      `Via: ${alice.via()}`,
      ...['SCTP', 'TLS', 'PIGEON'].map((name) => `Via: SIP/2.0/${name} a.test;branch=z9hG4bK${name}`),
    ]),
    {},
  ],
  'mpart01: a multipart body with binary content': (alice) => [
    message(
      alice,
      'MESSAGE',
      'sip:bob@localhost',
      ['Content-Type: multipart/mixed;boundary=cut', 'Content-Transfer-Encoding: binary'],
      BINARY,
    ),
    { 'Content-Type': 'multipart/mixed;boundary=cut', body: BINARY },
  ],
};

describe.each(['udp', 'tcp'])('over %s', (transport) => {
  async function start() {
    const scene = await startSip();
    const alice = await scene.phone('alice@localhost', { transport });
    return { ...scene, alice, bob: await scene.registered('bob@localhost') };
  }

  test.each(Object.keys(REQUESTS))('%s', async (name) => {
    const { alice, bob, portOf } = await start();
    const [text, wanted] = REQUESTS[name](alice, portOf(transport));
    alice.send(text);
    bob.answer(await bob.next({ method: text.split(' ')[0], ...wanted }), 200);
    await alice.next({ code: 200 });
  });

  test.each(["!odd-Method09_*+`.%x'~", 'RE%47IST%45R'])('the unknown method %s gets 501', async (method) => {
    const { alice } = await start();
    alice.send(message(alice, method, 'sip:bob@localhost', []));
    await alice.next({ code: 501 });
  });

  test('escnull: an escaped NUL tells users and contacts apart', async () => {
    const { alice, bob, got } = await start();
    const contacts = ['%00', '%00%00'].map((user) => `Contact: <sip:${user}@${alice.place};transport=${transport}>`);
    alice.send(
      message(alice, 'REGISTER', 'sip:localhost', [
        'To: sip:a-%00-a@localhost',
        'f: sip:a-%00-a@localhost;tag=1',
        ...contacts,
      ]),
    );
    expect((await alice.next({ code: 200 })).Contact.match(/<sip:/g)).toHaveLength(2);
    expect((await bob.ask('MESSAGE', 'sip:a-@localhost')).code).toBe(480);
    bob.start('MESSAGE', 'sip:a-%00-a@localhost');
    expect(await got(alice)).toEqual(['MESSAGE', 'MESSAGE']);
  });

  test.each([
    ['unreason', utf8('= 2**3, или восемь')],
    ['noreason', ''],
  ])('%s: the reason phrase of a response', async (_, phrase) => {
    const { alice, bob } = await start();
    alice.start('MESSAGE', 'sip:bob@localhost');
    const { Via, From, To, CSeq, 'Call-ID': id } = await bob.next();
    bob.send(
      `SIP/2.0 200 ${phrase}\r\nv: ${Via}\r\nf: ${From}\r\nt: ${To};tag=1\r\ni: ${id}\r\nCSeq: ${CSeq}\r\nl: 0\r\n\r\n`,
    );
    expect((await alice.next({ code: 200 })).text.split('\r\n')[0]).toBe(`SIP/2.0 200 ${phrase || 'OK'}`);
  });
});

test('dblreq: what follows a request in its datagram is ignored', async () => {
  const { phone, registered, got } = await startSip();
  const [alice, bob] = [await phone('alice@localhost'), await registered('bob@localhost')];
  alice.send(['MESSAGE', 'INVITE'].map((method) => message(alice, method, 'sip:bob@localhost', [])).join('\r\n'));
  expect(await got(bob)).toEqual(['MESSAGE']);
});
