/** The file of snapshots, when something is wrong with it. */
import { existsSync, readFileSync, statSync } from 'node:fs';
import { DatabaseSync } from 'node:sqlite';
import { expect, test } from 'vitest';
import { checked, sipCall, startRestarting } from './scene.ts';

const FILE = 'data/calls.sqlite';

test('while the file is locked, calls go on and the host says so; then all is stored', async () => {
  const scene = await startRestarting();
  const [alice, bob] = [await scene.phone('alice@localhost'), await scene.registered('bob@localhost')];
  await scene.stored(1);
  expect(statSync(scene.host.root.at(FILE)).mode & 0o777).toBe(0o600);
  const other = new DatabaseSync(scene.host.root.at(FILE));
  other.exec('BEGIN IMMEDIATE');
  await sipCall(alice, bob);
  await scene.host.logged(/^calls are not being stored.*locked/, { level: 'error' });
  expect(await scene.host.metric('snapshot_store_up')).toBe(0);
  expect(await scene.host.metric('snapshot_write_failures_total')).toBeGreaterThan(0);
  expect(await scene.command('stop', '--keep-calls')).toMatchObject({ code: 1, stderr: /goes on as it was.*locked/ });
  other.close();
  await scene.host.logged(/^calls are being stored again/);
  await scene.stored(2);
  await scene.crash();
  await Promise.all([checked(alice), checked(bob)]);
});

test('a damaged snapshot costs only itself, and a damaged file is set aside', async () => {
  const scene = await startRestarting();
  const { root } = scene.host;
  const [alice, bob] = [await scene.registered('alice@localhost'), await scene.registered('bob@localhost')];
  const { a } = await sipCall(alice, bob);
  await scene.stored(3);
  await scene.kill();
  const file = new DatabaseSync(root.at(FILE));
  file.exec(`UPDATE snapshots SET text = substr(text, 1, 60) WHERE text LIKE '{"kind":"registration"%alice%'`);
  file.close();
  await scene.start();
  expect(await scene.host.logged(/^restored/)).toMatchObject({ calls: 1, registrations: 1, unrestored: 1 });
  await Promise.all([checked(alice), checked(bob)]);

  await scene.kill();
  root.remove(`${FILE}-wal`);
  root.write(FILE, 'not a database'.repeat(100));
  await scene.start();
  await scene.host.logged(/calls.sqlite is damaged/, { level: 'error' });
  expect(existsSync(root.at(`${FILE}.damaged`))).toBe(true);
  alice.follow(a, 'BYE');
  await alice.next({ code: 481 });
  await bob.register();
  await scene.stored(1);
});

test('a file from a newer release is left alone, and the log says why', async () => {
  const scene = await startRestarting();
  const path = scene.host.root.at(FILE);
  await scene.kill();
  const file = new DatabaseSync(path);
  file.exec('PRAGMA user_version = 99');
  file.close();
  const before = readFileSync(path);
  await scene.start();
  await scene.registered('bob@localhost');
  await scene.host.logged(/^calls are not being stored.*format 99, from a newer slphost/);
  await scene.command('stop');
  expect(readFileSync(path)).toEqual(before);
});

test('a tenant beyond limits.snapshotRate delays only its own snapshots', async () => {
  const tenants = { acme: { domains: ['acme.test'], limits: { snapshotRate: '1KiB' } } };
  const scene = await startRestarting({ shipped: ['b2bua', '@acme/b2bua'], config: { tenants } });
  const [alice, bob] = [await scene.host.connect('alice@acme.test'), await scene.host.connect('bob@acme.test')];
  const { a } = await alice.call(bob, 'b2bua', { Body: 'x'.repeat(200_000) });
  await scene.stored(1);
  alice.follow(a, 'UPDATE', 3, { Body: 'small' });
  bob.answer(await bob.next({ Type: 'UPDATE' }), 200, { Body: 'small too' });
  await scene.host.untilMetric('tenant_limit_hits_total', { tenant: 'acme', limit: 'snapshotRate' }, 1);
  await scene.registered('carol@localhost');
  await scene.host.untilMetric('snapshots', {}, 2);
  await scene.host.untilMetric('snapshots_waiting', {}, 1);
  await scene.crash();
  expect(await scene.host.logged(/^restored/)).toMatchObject({ calls: 1, registrations: 1 });
});
