// CPU for one SIP call: SIPp's own caller and callee, with the host or with Kamailio between them.
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { Program, startHost, using } from './processes.js';

const RATE = 500;
const WARM_UP_CALLS = 3000;
const CALLS = 4000;

async function freePorts(count) {
  const sockets = Array.from({ length: count }, () => createSocket('udp4').bind(0, '127.0.0.1'));
  await Promise.all(sockets.map((socket) => once(socket, 'listening')));
  const ports = sockets.map((socket) => socket.address().port);
  await Promise.all(sockets.map((socket) => once(socket.close(), 'close')));
  return ports;
}

async function sipp(port, words) {
  const [media, control] = await freePorts(2);
  const local = [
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
  ];
  return new Program().start('sipp', [
    ...local,
    '-nostdin',
    '-buff_size',
    2 ** 22,
    '-timeout',
    '60s',
    '-timeout_error',
    ...words,
  ]);
}

function startKamailio(port, callee) {
  const kamailio = new Program();
  const modules = ['kex', 'tm', 'sl', 'pv', 'app_jsdt'].map((name) => `loadmodule "${name}.so"`);
  // With two children a 200 may overtake its 180, at which SIPp fails the call.
  const settings = ['children=1', 'disable_tcp=yes', 'auto_aliases=no', `listen=udp:127.0.0.1:${port}`];
  const script = [`modparam("app_jsdt", "load", "${kamailio.folder}/relay.js")`, 'cfgengine "jsdt"', ''];
  return kamailio
    .write(
      'relay.js',
      `function ksr_request_route() { KSR.setdsturi("sip:127.0.0.1:${callee}"); KSR.tm.t_relay(); }\nfunction ksr_reply_route() {}\n`,
    )
    .write('relay.cfg', [...settings, ...modules, ...script].join('\n'))
    .start('/usr/sbin/kamailio', ['-f', `${kamailio.folder}/relay.cfg`, '-DD', '-m', 512, '-Y', kamailio.folder]);
}

function startSipHost(port, callee, config) {
  const sip = {
    udp: `127.0.0.1:${port}`,
    trunks: { out: { address: `127.0.0.1:${callee}` } },
    dialPlan: [{ prefix: '', trunk: 'out' }],
  };
  return startHost({ config: { defaultSlp: 'b2bua', sip, ...config } });
}

/** In microseconds. */
export async function sipCallCost(isOurs, { talkMs = 0, rate = RATE, config } = {}) {
  const [port, calleePort, callerPort] = await freePorts(3);
  const place = (calls) =>
    using(
      sipp(callerPort, [
        '-sn',
        'uac',
        '-s',
        100,
        '-r',
        rate,
        '-d',
        talkMs,
        '-m',
        calls,
        '-l',
        calls,
        `127.0.0.1:${port}`,
      ]),
      async ({ exited }) => {
        if ((await exited) !== 0) throw new Error('SIPp has had calls that failed');
      },
    );
  return using(sipp(calleePort, ['-sn', 'uas']), () =>
    using((isOurs ? startSipHost : startKamailio)(port, calleePort, config), async (server) => {
      await sleep(1000);
      await place(WARM_UP_CALLS);
      const before = server.usage().cpuUs;
      await place(CALLS);
      return (server.usage().cpuUs - before) / CALLS;
    }),
  );
}
