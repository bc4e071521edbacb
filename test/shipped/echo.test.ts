import { onTestFinished, test } from 'vitest';
import { expectNothingLeft, startShipped } from './shipped.ts';

test('MESSAGE and OPTIONS get 200 and the same body; anything else gets 405', async () => {
  const host = await startShipped('echo');
  onTestFinished(() => host.close());
  const alice = await host.connect('alice');
  for (const method of ['MESSAGE', 'OPTIONS']) {
    alice.start(method, 'echo', { Body: { a: 1 }, 'Content-Type': 'json' });
    await alice.next({ Code: 200, Body: { a: 1 }, 'Content-Type': 'json' });
  }
  alice.start('INVITE', 'echo');
  await alice.next({ Code: 405, Allow: 'MESSAGE, OPTIONS' });
  await expectNothingLeft(host);
});
