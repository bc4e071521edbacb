import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { slp } from '../support/root.ts';

test('a dead runner is restarted: its bridged call goes on, and its ringing call ends on both legs', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  const { a } = await alice.call(bob, 'b2bua');
  await host.untilMetric('calls_relayed', {}, 1);
  alice.start('INVITE', 'b2bua', { 'Request-URI': 'bob' });
  await bob.next({ Type: 'INVITE' });
  process.kill([...host.host.supervisor.runners][0].pid, 'SIGKILL');
  await Promise.all([alice.next({ Code: 500 }), bob.next({ Type: 'CANCEL' })]);
  alice.follow(a, 'BYE', 3);
  await Promise.all([alice.next({ Code: 200, CSeq: 3 }), bob.next({ Type: 'BYE' })]);
  await host.logged(/^runner default ended: it died of SIGKILL$/);
  await alice.call(bob, 'b2bua');
  expect([await host.metric('runner_restarts_total'), await host.metric('plugin_errors_total')]).toEqual([1, 0]);
});

test('a plugin that fails again and again waits longer each time, and gets 503 meanwhile', async () => {
  const host = await startHost({
    plugins: { p: slp(`process(msg) { if (msg.body) task.logFatal('no'); reply(msg); }`) },
  });
  const alice = await host.connect('alice');
  expect([(await alice.ask('p', 1)).Code, (await alice.ask('p')).Code]).toEqual([500, 200]);
  for (const pause of [250, 500]) {
    await alice.ask('p', 1);
    host.clock.advance(pause - 1);
    expect(await alice.ask('p')).toMatchObject({ Code: 503, 'Retry-After': 1 });
    host.clock.advance(1);
    expect(await alice.ask('p')).toMatchObject({ Code: 200 });
  }
  expect(await host.metric('plugin_restarts_total')).toBe(3);
});
