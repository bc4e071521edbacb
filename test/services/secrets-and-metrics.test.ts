import { expect, onTestFinished, test, vi } from 'vitest';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { slp } from '../support/root.ts';

test('a plugin gets the secrets that it is granted and no others, and they are kept out of its log', async () => {
  vi.stubEnv('SHARED_KEY', 'for all of acme').stubEnv('OTHER_KEY', 'for nobody');
  onTestFinished(() => vi.unstubAllEnvs());
  const p = slp(`process(msg) {
    try { console.log('it is', secret(msg.body)); reply(msg, secret(msg.body)); } catch (error) { reply(msg, error.message); }
  }`);
  const host = await startHost({
    config: withAcme({ secrets: ['SHARED_KEY'], plugins: { a: { secrets: { OWN: { file: 'own.txt' } } } } }),
    plugins: { a: p, '@acme/a': p, '@acme/b': p },
    files: { 'own.txt': '\ufefffor a alone\r\n' },
  });
  const [alice, carol] = [await host.connect('alice@acme.test'), await host.connect('carol')];
  expect([(await alice.ask('b', 'SHARED_KEY')).Body, (await alice.ask('a', 'OWN')).Body]).toEqual([
    'for all of acme',
    'for a alone',
  ]);
  for (const [party, name, key] of [
    [alice, 'b', 'OWN'],
    [alice, 'a', 'OTHER_KEY'],
    [alice, 'a', 'toString'],
    [carol, 'a', 'SHARED_KEY'],
  ])
    expect((await party.ask(name, key)).Body).toBe(`secret: the operator has not granted ${key} to this plugin`);
  await host.logged(/^it is \[secret\]$/);
  expect(JSON.stringify(host.lines)).not.toMatch(/for all|for a alone/);
});

test('its counters count on across reloads, and names that it no longer uses make room', async () => {
  const using = (name) =>
    slp(`process(msg) {
      try { counter('seen').inc(2); gauge(msg.body ?? '${name}').set(7); reply(msg); } catch (error) { reply(msg, error.message); }
    }`);
  const host = await startHost({ config: { limits: { metrics: 2 } }, plugins: { p: using('old') } });
  const alice = await host.connect('alice');
  await alice.ask('p');
  expect((await alice.ask('p', 'a"} 1\n')).Body).toMatch(/name must be up to 100 letters/);
  await host.untilMetric('plugin_value', { slp: 'p', name: 'old' }, 7);
  await host.deploy('p', using('new'));
  await alice.ask('p');
  await host.untilMetric('plugin_events_total', { tenant: 'default', slp: 'p', name: 'seen' }, 6);
  expect([
    await host.metric('plugin_value', { name: 'new' }),
    await host.metric('plugin_value', { name: 'old' }),
  ]).toEqual([7, undefined]);
});
