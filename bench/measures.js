// Each measure is one round, and gives its figures by name. `docs/performance.md` says what they mean.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { acrossNodes } from './cluster.js';
import { clusterCost, jsipCost, restoreTime, sipCost } from './durable.js';
import { Load, median } from './load.js';
import { confine, coresOf, PROJECT, startFloor, startHost, using } from './processes.js';
import { sipCallCost } from './sip.js';

const withLoad = (starting, kind, options, use) =>
  using(starting, async (server) => {
    const load = await Load.connect(server.rtc, kind, options);
    return use(load, server).finally(() => load.close());
  });

const compared = (baseline, ours) => ({ baseline, ours, ratio: ours / baseline });

const SPELL_S = 0.5;
const [WARM_UP_SPELLS, SPELLS] = [4, 8];

/**
 * Keeps two servers busy by turns, in short spells, since the speed of a shared machine changes by the second. Each side
 * is how to start its server, and the options for its load.
 */
const byTurns = (kind, figure, baseline, ours) => () =>
  withLoad(baseline.start(), kind, baseline, (...first) =>
    withLoad(ours.start(), kind, ours, async (...second) => {
      const sides = [
        [baseline, ...first],
        [ours, ...second],
      ];
      const sums = [0, 0];
      for (let spell = -WARM_UP_SPELLS; spell < SPELLS; spell++) {
        for (const [index, [options, load, server]] of sides.entries()) {
          const result = await load.keepBusy(options).measure(server, SPELL_S, 0.05);
          await load.stop();
          if (spell >= 0) sums[index] += result[figure];
        }
      }
      return compared(...sums.map((sum) => sum / SPELLS));
    }),
  );

const againstFloor = (kind, figure, options) =>
  byTurns(kind, figure, { start: startFloor, ...options }, { start: startHost, ...options });

/** Memory for each call that is held, and then CPU for each of the calls that pass while those are. */
const holding = (calls, clients, config) =>
  withLoad(startHost({ config }), 'hold', { clients }, async (load, server) => {
    await sleep(500);
    const idle = server.usage().kib;
    await load.keepBusy({ total: calls, clients: 50 }).finish();
    await sleep(1000);
    const kib = (server.usage().kib - idle) / load.done;
    if (load.refused > 0) throw new Error(`${load.refused} calls were refused`);
    load.kind = 'call';
    const { cpuUs } = await load.keepBusy({ clients: 50 }).measure(server);
    await load.stop();
    return { kib, cpuUs };
  });

const ROOMY = {
  limits: { memory: '1GiB', tasks: 200_000, dialogues: 400_000, sessions: 400_000, buffers: '1GiB' },
  clients: { connections: 20_000 },
  runner: { memory: '4GiB' },
};

const SPINNER = `import { jsipMsgRes, sendMsg } from 'slphost/rtclib';
export const getInstance = () => ({ process(msg) {
  for (const end = Date.now() + 200; Date.now() < end; );
  sendMsg(Object.assign(jsipMsgRes(msg, 200), { body: msg.body }));
} });`;

function neighbour() {
  const starting = startHost({
    config: { tenants: { acme: { domains: ['acme.test'] } } },
    files: { 'plugins/@acme/spin/index.ts': SPINNER },
  });
  return withLoad(starting, 'message', {}, async (load, server) => {
    const quiet = await load.offer(2000).measure(server);
    const spin = (await Load.connect(server.rtc, 'message', { clients: 1, slp: 'spin', domain: 'acme.test' })).offer(
      10,
    );
    const beside = await load.measure(server, 4, 0.2);
    spin.close();
    await load.stop();
    return compared(quiet.p99, beside.p99);
  });
}

const PROFILES = { 'conf/call-services/profiles.yaml': '"::::": { DetermineCharging: {} }' };

const services = byTurns(
  'call',
  'rate',
  { start: startHost },
  { start: () => startHost({ plugins: ['call-services'], files: PROFILES }), slp: 'call-services' },
);

const tracing = byTurns(
  'call',
  'cpuUs',
  { start: () => startHost({ config: { limits: { traceRate: 0 } } }) },
  { start: startHost },
);

const saveToLive = () =>
  using(startHost(), async (host) => {
    const source = readFileSync(join(PROJECT, 'plugins/echo/index.ts'), 'utf8');
    const times = [];
    for (let edit = 0; edit < 15; edit++, await sleep(200)) {
      const savedAt = performance.now();
      await host.write('plugins/echo/index.ts', `${source}export const edit = ${edit};\n`).logged(/^loaded$/);
      times.push(performance.now() - savedAt);
    }
    return { ours: median(times) };
  });

async function crowd(count, isTenants) {
  const start = (names) => {
    const plugins = Object.fromEntries(names.map((name) => [isTenants ? `@${name}/echo` : name, 'echo']));
    const tenants = isTenants ? Object.fromEntries(names.map((name) => [name, { domains: [`${name}.test`] }])) : {};
    return using(
      startHost({ plugins, config: { tenants } }),
      async (host) => (await sleep(1000), { ...host.usage(), ms: host.readyMs }),
    );
  };
  const [one, many] = [await start(['p0']), await start(Array.from({ length: count }, (_, index) => `p${index}`))];
  return { ours: (many.kib - one.kib) / 1024 / (count - 1), 'seconds to ready': many.ms / 1000 };
}

const overload = (prepare) =>
  withLoad(startHost(), 'call', {}, async (load, server) => {
    prepare?.(server);
    const peak = await load.keepBusy().measure(server);
    await load.stop();
    const over = await load.offer(2 * peak.rate).measure(server, 6);
    const stoppedAt = performance.now();
    await load.stop();
    const recovery = (performance.now() - stoppedAt) / 1000;
    return {
      ...compared(peak.rate, over.rate),
      offered: over.offered,
      refused: over.refused,
      'seconds to recover': recovery,
    };
  });

/** Offering twice as much takes the load twice the CPU. With a core for each, it cannot take that from the host. */
async function overloadApart() {
  const cores = coresOf(process.pid);
  try {
    return await overload((server) => {
      confine([process.pid], cores.slice(0, 1));
      confine(server.pids, cores.slice(1, 2));
    });
  } finally {
    confine([process.pid], cores);
  }
}

async function scale() {
  const [small, large] = [await holding(20_000, 50), await holding(100_000, 5000, ROOMY)];
  return {
    baseline: small.kib,
    ours: large.kib,
    'memory ratio': large.kib / small.kib,
    ratio: large.cpuUs / small.cpuUs,
  };
}

export const MEASURES = {
  messages: ['messages a second through echo, against the floor', againstFloor('message', 'rate', { batches: false })],
  calls: ['calls a second through b2bua, against the floor', againstFloor('call', 'rate', { batches: false })],
  'messages-batched': ['messages again, from clients that batch their writes', againstFloor('message', 'rate')],
  'calls-batched': ['calls again, from such clients', againstFloor('call', 'rate')],
  scale: [
    'KiB for a held call at 20,000, and at 100,000 with 10,000 connections; the ratio is of CPU for a call',
    scale,
  ],
  latency: [
    'round trip with one client in ms, against the floor',
    againstFloor('message', 'p50', { clients: 1, window: 1 }),
  ],
  neighbour: ['p99 in ms while another tenant spins, against quiet', neighbour],
  sip: [
    'CPU for a SIP call in µs, against Kamailio',
    async () => compared(await sipCallCost(false), await sipCallCost(true)),
  ],
  services: ['calls a second through call-services with CDRs, against b2bua', services],
  tracing: ['CPU for a call in µs with tracing, against none', tracing],
  durable: ['CPU in µs for a JSIP call of 2 s that is stored, against calls.durable: false', jsipCost],
  'durable-sip': ['the same for a SIP call', sipCost],
  'durable-cluster': ['the same for a JSIP call on a node, with the CPU of NATS', clusterCost],
  restore: ['ms from start to ready with 20,000 calls to restore, against none', restoreTime],
  reload: ['save to live in ms', saveToLive],
  plugins: ['MiB for each of 200 plugins', () => crowd(200, false)],
  tenants: ['MiB for each of 50 tenants', () => crowd(50, true)],
  overload: ['calls a second when offered twice the peak, against the peak', overload],
  'overload-apart': ['the same with one core for the host, and another for the load', overloadApart],
  cluster: ['CPU for a call in µs across two nodes, against one within a node', acrossNodes],
};
