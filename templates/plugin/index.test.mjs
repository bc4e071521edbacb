import assert from 'node:assert/strict';
import { test } from 'node:test';
import { startHost } from 'slphost/testing';

test('PLUGIN greets a user, and counts that', async (t) => {
  const host = await startHost({ plugins: { PLUGIN: new URL('.', import.meta.url) } });
  t.after(() => host.close());

  const alice = await host.connect('alice@localhost');
  alice.start('MESSAGE', 'PLUGIN');
  await alice.next({ Code: 200, Body: /alice@localhost/ });

  const response = await host.api('/PLUGIN/v1/count');
  assert.deepEqual(await response.json(), { code: 0, msg: 'OK', greeted: 1 });
});
