// A call between two nodes of a cluster, against one within a node of the same cluster.
import { once } from 'node:events';
import { createServer } from 'node:net';
import { Load } from './load.js';
import { Program, startHost, using } from './processes.js';

export async function startNats() {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');
  const nats = new Program();
  nats.start('/usr/sbin/nats-server', ['-js', '-sd', nats.folder, '-a', '127.0.0.1', '-p', port]);
  return Object.assign(nats, { url: `nats://127.0.0.1:${port}` });
}

/** CPU is that of both nodes and of NATS. */
const measure = (isAcross) =>
  using(startNats(), (nats) => {
    const startNode = () => startHost({ config: { cluster: { servers: [nats.url] } } });
    return using(startNode(), (near) =>
      using(startNode(), async (far) => {
        const all = { usage: () => ({ cpuUs: [nats, near, far].reduce((sum, each) => sum + each.usage().cpuUs, 0) }) };
        const load = await Load.connect(near.rtc, 'call', { calleeUrl: (isAcross ? far : near).rtc });
        const busy = await load.keepBusy().measure(all, 4, 4);
        await load.stop();
        const { p50 } = await load.keepBusy({ clients: 1, window: 1 }).measure(all, 2, 1);
        await load.stop();
        load.close();
        return { ...busy, p50 };
      }),
    );
  });

export async function acrossNodes() {
  const [local, across] = [await measure(false), await measure(true)];
  return {
    baseline: local.cpuUs,
    ours: across.cpuUs,
    ratio: across.cpuUs / local.cpuUs,
    'a second, local': local.rate,
    'a second, across': across.rate,
    'ms for one, local': local.p50,
    'ms for one, across': across.p50,
  };
}
