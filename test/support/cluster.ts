/** A real `nats-server`, and hosts that join through it, each a process of its own on the real clock. */
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { serve, slphost } from './command.ts';
import { freePort, startPeer } from './peers.ts';
import { Phone } from './phone.ts';

/** `conf` is added to its configuration file. */
export async function startNats(conf = '') {
  const folder = mkdtempSync(join(tmpdir(), 'slphost-nats-'));
  const port = await freePort();
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  writeFileSync(join(folder, 'conf'), `listen: 127.0.0.1:${port}\n${conf}`);
  const nats = {
    port,
    url: `nats://127.0.0.1:${port}`,
    async start(store = 'store') {
      const env = { PATH: `${process.env.PATH}:/usr/sbin` };
      nats.peer = await startPeer('nats-server', ['-js', '-sd', join(folder, store), '-c', join(folder, 'conf')], {
        env,
      });
      await expect.poll(() => nats.peer.output).toContain('Server is ready');
    },
    async kill() {
      nats.peer.child.kill('SIGKILL');
      await nats.peer.exited;
    },
  };
  await nats.start();
  return nats;
}

export const SOON = { failTime: '3s' };

/** Its hosts are named a, b, c and so on. `cluster` goes into that section of their configuration. */
export async function startCluster({
  count = 3,
  cluster,
  config,
  natsConf,
  shipped = ['echo', 'b2bua'],
  ...contents
} = {}) {
  const nats = await startNats(natsConf);
  let started = 0;
  const add = async (own = {}) => {
    const node = 'abcdefghij'[started++];
    const settings = { ...config, cluster: { servers: [nats.url], node, ...cluster } };
    return asNode(await serve({ shipped, ...contents, config: settings, ...own }), node);
  };
  const nodes = await Promise.all(Array.from({ length: count }, () => add()));
  await untilUp(...nodes);
  /** Starts a node that has ended, on its own root. */
  const again = async ({ root, name }) => asNode(await serve({ root }), name);
  return { nats, nodes, add, again };
}

/** Until each of them sees so many nodes that are up. */
export const untilUp = (...nodes) =>
  Promise.all(
    nodes.map(async (node) => {
      await node.untilMetric('cluster_nodes', { state: 'up' }, nodes.length);
      await node.untilMetric('cluster_jetstream_up', {}, 1);
    }),
  );

export async function untilNothingLeft(...nodes) {
  for (const node of nodes) {
    await node.untilTablesEmpty();
    await node.untilMetric('cluster_passages', {}, 0);
    await node.untilMetric('sip_legs', {}, 0);
  }
}

function asNode(host, name) {
  const connect = host.connect.bind(host);
  return Object.assign(host, {
    name,
    connectAtOnce: connect,
    /** Resolves when the node reads it, and so when the others can find it. */
    async connect(...words) {
      const party = await connect(...words);
      await new Promise((resolve) => {
        const { DialogueID } = party.start('OPTIONS', 'nobody');
        party.onMessage = (message) => message.DialogueID === DialogueID && (resolve(), true);
      });
      return party;
    },
    async phone(user, transport = 'udp') {
      return Phone.open(user, {
        transport,
        ignoresRepeats: true,
        hostPort: Number(new RegExp(`${transport}:[\\d.]+:(\\d+)`).exec(host.urls.sip)[1]),
      });
    },
    command: (...words) => slphost([...words, '--api', host.urls.api]),
    json: async (path, init) => (await host.api(path, init)).json(),
    async kill() {
      host.child.kill('SIGKILL');
      await once(host.child, 'exit');
    },
  });
}
