import { readdirSync } from 'node:fs';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { parseConfig } from '../../src/config/load.ts';
import { natsSettings } from '../../src/nats/settings.ts';
import { JetStreamStore } from '../../src/services/store/jetstream.ts';
import { startCluster, startNats } from '../support/cluster.ts';
import { slphost } from '../support/command.ts';
import { PATIENCE_MS, startHost } from '../support/host.ts';
import { slp } from '../support/root.ts';
import { kv, testStore, through } from '../support/store-contract.ts';

const clustered = async () => ({ cluster: { servers: [(await startNats()).url] } });

describe('on JetStream, as on SQLite', () => testStore(clustered));

test('three nodes have one store: its values, its keys, its size and its compareAndSet', async () => {
  const count = slp(`async process(msg) {
    let seen;
    do seen = await store.get('n'); while (!(await store.compareAndSet('n', seen, (seen ?? 0) + 1)));
    reply(msg, seen ?? 0);
  }`);
  const { nodes } = await startCluster({ plugins: { kv, count }, config: { limits: { storeSize: '300B' } } });
  const parties = await Promise.all(nodes.map((node) => node.connect(node.name)));
  const [a, b, c] = parties.map((party) => through(party));
  expect(await c('keys')).toEqual([]);
  await a('set', 'one', 'x'.repeat(60));
  await b('set', 'two', 'x'.repeat(60));
  expect([await c('get', 'one'), await c('keys')]).toEqual(['x'.repeat(60), ['one', 'two']]);
  expect(await c('set', 'three', 3)).toMatch(/limits.storeSize/);
  await a('delete', 'two');
  expect([await c('keys'), await c('set', 'three', 3)]).toEqual([['one'], 'nothing']);

  for (const party of parties) for (let left = 10; left > 0; left--) party.start('MESSAGE', 'count');
  const drawn = () => parties.flatMap(({ inbox }) => inbox.map(({ Body }) => Body)).sort((x, y) => x - y);
  await expect.poll(drawn).toEqual([...Array(30).keys()]);
});

test('while NATS is down a call fails and says why, and what was written before is there after', async () => {
  const { nats, nodes } = await startCluster({ count: 1, plugins: { kv } });
  const store = through(await nodes[0].connect('alice'));
  await store('set', 'k', 1);
  await nats.kill();
  expect(await store('get', 'k')).toMatch(/^Error: store: NATS cannot be used/);
  await nats.start();
  expect([await store('get', 'k'), await store('keys')]).toEqual([1, ['k']]);
});

test('the first call after a restart of NATS works', async () => {
  const { nats, nodes } = await startCluster({ count: 1, plugins: { kv } });
  const store = through(await nodes[0].connect('alice'));
  await store('set', 'k', 1);
  await nats.kill();
  await nats.start();
  await expect.poll(() => nodes[0].lines.filter(({ msg }) => msg === 'connected to NATS')).toHaveLength(2);
  expect(await store('get', 'k')).toBe(1);
});

test('what has expired or been deleted leaves NATS: when its room is needed, and else at a sweep', async () => {
  const config = await clustered();
  vi.useFakeTimers({ toFake: ['setInterval'] });
  const store = new JetStreamStore(() => natsSettings(parseConfig(JSON.stringify(config)).cluster));
  const spy = await connect({ servers: config.cluster.servers });
  onTestFinished(() => Promise.all([vi.useRealTimers(), store.close(), spy.close()]));
  const set = (now, key, value, ttlMs = null) =>
    store.perform(
      [{ owner: 't/p', call: { op: 'set', key, value, ttlMs }, maxBytes: { storeSize: 2500, storeTotal: 2500 } }],
      now,
    );
  const keys = async () => (await (await jetstreamManager(spy)).streams.info('KV_slphost-store')).state.messages - 1;

  for (let now = 0; now < 20; now++) expect(await set(now, `k${now}`, 'x'.repeat(1000), 1)).toEqual([{ result: true }]);
  expect(await keys()).toBe(2);
  await set(20, 'never there', null);
  await set(20, 'short-lived', '1');
  await set(20, 'short-lived', null);
  await set(60_000, 'kept', '1');
  expect(await keys()).toBe(4);
  vi.advanceTimersByTime(30_000);
  await vi.waitFor(async () => expect(await keys()).toBe(1), { timeout: PATIENCE_MS });
});

test('slphost move-store moves what a host has stored, and overwrites nothing', async () => {
  const config = await clustered();
  const alone = await startHost({ plugins: { kv, other: kv } });
  const alice = await alone.connect('alice');
  const move = () => slphost(['move-store', '--root', alone.root.path]);
  await through(alice)('set', 'é.*', { a: 1 });
  await through(alice)('set', 'brief', 2, { ttlMs: 600_000 });
  await through(alice, 'other')('set', 'k', 3);
  expect(await move()).toMatchObject({ code: 1, stderr: /no cluster.servers/ });
  alone.root.configure(config);
  expect(await move()).toMatchObject({ code: 1, stderr: /a host is using it/ });

  const joined = await alone.restart(config);
  await joined.logged(/store.sqlite is not read in a cluster/);
  const bob = await joined.connect('bob');
  await through(bob, 'other')('set', 'k', 'newer');
  expect(await move()).toMatchObject({
    code: 1,
    stdout: 'default/other "k": the cluster has another value\n',
    stderr: /1 of 3 entries/,
  });
  expect(await through(bob, 'other')('get', 'k')).toBe('newer');
  await through(bob, 'other')('delete', 'k');
  expect(await move()).toMatchObject({ code: 0, stdout: /^3 entries are in the cluster/ });
  expect(readdirSync(joined.root.at('data')).filter((name) => name.startsWith('store'))).toEqual([
    expect.stringMatching(/^store.sqlite.moved-/),
  ]);
  expect([await through(bob)('get', 'é.*'), await through(bob, 'other')('get', 'k')]).toEqual([{ a: 1 }, 3]);
  joined.clock.advance(600_000);
  expect(await through(await joined.connect('carol'))('keys')).toEqual(['é.*']);
});
