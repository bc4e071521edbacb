// What it costs to store calls, and how long it takes to restore them.
import { setTimeout as sleep } from 'node:timers/promises';
import { startNats } from './cluster.js';
import { Load } from './load.js';
import { serve, startHost, using } from './processes.js';
import { sipCallCost } from './sip.js';

const TALK_MS = 2000;
/** Calls a second for each host. */
const RATE = Number(process.env.RATE ?? 500);
const HELD_CALLS = 20_000;

const cpuOf = (programs) => programs.reduce((sum, program) => sum + program.usage().cpuUs, 0);
const compared = (baseline, ours) => ({ baseline, ours, ratio: ours / baseline });

/** Two hosts carry the same load at the same time, so a change in the machine's speed hits both. Each side is its programs. */
async function sideBySide(sides) {
  const loads = await Promise.all(sides.map(([host]) => Load.connect(host.rtc, 'call', { talkMs: TALK_MS })));
  const read = () => sides.map((programs, at) => [cpuOf(programs), loads[at].done]);
  for (const load of loads) load.offer(RATE);
  await sleep(15_000);
  const before = read();
  await sleep(20_000);
  const costs = read().map(([cpuUs, done], at) => (cpuUs - before[at][0]) / (done - before[at][1]));
  for (const load of loads) await load.stop().finally(() => load.close());
  return compared(...costs);
}

const hostWith = (durable, more) => startHost({ config: { calls: { durable }, ...more } });

export const jsipCost = () => using(hostWith(false), (off) => using(hostWith(true), (on) => sideBySide([[off], [on]])));

const withNode = (durable, use) =>
  using(startNats(), (nats) =>
    using(hostWith(durable, { cluster: { servers: [nats.url] } }), (node) => use([node, nats])),
  );

export const clusterCost = () => withNode(false, (off) => withNode(true, (on) => sideBySide([off, on])));

export async function sipCost() {
  const side = (durable) => sipCallCost(true, { talkMs: TALK_MS, rate: 200, config: { calls: { durable } } });
  return compared(...(await Promise.all([side(false), side(true)])));
}

export const restoreTime = () =>
  using(startHost(), async (host) => {
    const { readyMs } = host;
    const load = await Load.connect(host.rtc, 'hold');
    await load.keepBusy({ total: HELD_CALLS }).finish();
    await sleep(3000);
    process.kill(-host.child.pid, 'SIGKILL');
    await host.exited;
    load.close();
    const ready = serve(host);
    const { calls, ms } = await host.logged(/^restored/);
    await ready;
    if (calls !== HELD_CALLS) throw new Error(`${calls} calls were restored`);
    return { baseline: readyMs, ours: host.readyMs, 'restoring alone': ms };
  });
