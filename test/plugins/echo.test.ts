import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';

test('MESSAGE and OPTIONS get 200 and the same body; anything else gets 405', async () => {
  const host = await startHost({ shipped: ['echo'] });
  const alice = await host.connect('alice');
  for (const method of ['MESSAGE', 'OPTIONS']) {
    alice.start(method, 'echo', { Body: { a: 1 }, 'Content-Type': 'json' });
    await alice.next({ Code: 200, Body: { a: 1 }, 'Content-Type': 'json' });
  }
  alice.start('INVITE', 'echo');
  await alice.next({ Code: 405, Allow: 'MESSAGE, OPTIONS' });
  await host.untilTablesEmpty();
  expect(await host.metric('plugin_errors_total')).toBe(0);
});
