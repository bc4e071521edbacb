import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { slp } from '../support/root.ts';

test('a call shows in the metrics', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  const { a } = await alice.call(bob, 'b2bua');
  alice.follow(a, 'INFO', 3);
  const info = await bob.next({ Type: 'INFO' });
  const b2bua = { tenant: 'default', slp: 'b2bua' };
  const read = (...series) => Promise.all(series.map(([name, labels]) => host.metric(name, labels)));
  expect(
    await read(
      ['connections'],
      ['sessions'],
      ['dialogues'],
      ['transactions'],
      ['tasks', b2bua],
      ['plugin_versions', b2bua],
      ['plugin_up', b2bua],
      ['runners'],
    ),
  ).toEqual([2, 2, 2, 2, 1, 1, 1, 1]);

  host.clock.advance(300);
  bob.answer(info, 486);
  await alice.next({ Code: 486 });
  for (const direction of ['in', 'out']) {
    const count = (method, kind) => ['messages_total', { direction, method, class: kind }];
    expect(
      await read(count('INVITE', 'request'), count('INVITE', '2xx'), count('ACK', 'request'), count('INFO', '4xx')),
    ).toEqual([1, 1, 1, 1]);
  }
  const upTo = (le) => ['response_seconds_bucket', { method: 'INFO', le }];
  expect(
    await read(
      upTo(0.25),
      upTo(0.5),
      upTo('+Inf'),
      ['response_seconds_sum', { method: 'INFO' }],
      ['call_setup_seconds_count'],
    ),
  ).toEqual([0, 1, 1, 0.3, 1]);
  for (const name of ['plugin_turn_seconds_count', 'plugin_cpu_seconds_total', 'plugin_heap_bytes'])
    expect(await host.metric(name, b2bua)).toBeGreaterThan(0);
  await expect.poll(() => host.metric('runner_resident_bytes', { runner: 'default' })).toBeGreaterThan(1e7);
  expect(await host.scrape()).toMatch(/^process_cpu_seconds_total /m);
});

test("no label comes from a client's text", async () => {
  const host = await startHost();
  const mallory = await host.connect('MARK');
  mallory.start('MARK"} 1\n', 'MARK');
  await mallory.next({ Code: 400 });
  await mallory.ask('MARK');
  expect(await host.scrape()).not.toContain('MARK');
  expect(await host.metric('messages_total', { method: 'other' })).toBe(2);
});

test('a stuck plugin does not stall a scrape', async () => {
  const host = await startHost({
    plugins: { p: slp(`process() { for (;;); }`) },
    config: { limits: { turnTime: '1m' } },
  });
  const alice = await host.connect('alice');
  for (let count = 0; count < 3; count++) alice.start('MESSAGE', 'p');
  await alice.flush();
  expect(await host.metric('plugin_queued_events')).toBe(3);
  expect(await (await fetch(`${host.urls.api}/healthz`)).text()).toBe('ok\n');
  expect(alice.inbox).toEqual([]);
});
