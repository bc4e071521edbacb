import { DatabaseSync } from 'node:sqlite';
import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { kv, testStore, through } from '../support/store-contract.ts';

testStore(() => ({}));

test('a file from a newer release is left alone, and the log says why', async () => {
  const host = await startHost({ plugins: { kv }, files: { 'data/.keep': '' } });
  const database = new DatabaseSync(host.root.at('data/store.sqlite'));
  database.exec('PRAGMA user_version = 99');
  database.close();
  expect(await through(await host.connect('alice'))('get', 'k')).toMatch(/it failed in the host/);
  await host.logged(/store.sqlite has format 99, from a newer slphost/);
});
