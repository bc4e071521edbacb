import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { BIN, launch, OLD_NODE, serve } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { descendants, processes } from '../support/processes.ts';
import { PROJECT, slp } from '../support/root.ts';

const run = promisify(execFile);

describe('a mistake gives one line and exit code 1', () => {
  test('a misspelt key', async () => {
    const host = launch({ files: { 'conf/slphost.yaml': 'jsip:\n  transTimr: 1s' } });
    expect(await host.exited).toBe(1);
    expect(host.stderr).toBe(
      `slphost: ${host.root.at('conf/slphost.yaml')}:2: unknown key jsip.transTimr; did you mean transTimer?\n`,
    );
  });

  test.each(['rtc', 'api'])('the %s port in use', async (key) => {
    const listen = new URL((await startHost()).urls.api).host;
    const host = launch({ shipped: ['echo'], config: { [key]: { listen } }, nodeArguments: OLD_NODE });
    expect(await host.exited).toBe(1);
    expect(host.stderr).toBe(`slphost: cannot listen on ${listen} (${key}.listen): the port is in use\n`);
  });

  test('a root that is not there', async () => {
    await expect(run(process.execPath, [BIN, 'serve', '--root', '/no/such/root'])).rejects.toMatchObject({
      code: 1,
      stderr: 'slphost: the root /no/such/root is not a folder\n',
    });
  });
});

test.each([
  ['SIGINT', []],
  ['SIGTERM', OLD_NODE],
])('%s drains: new dialogues get 503, and the host stops with its last call', async (signal, nodeArguments) => {
  const host = await serve({ shipped: ['b2bua'], config: { shutdownTime: '1h' }, nodeArguments });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  const { a } = await alice.call(bob, 'b2bua');
  host.child.kill(signal);
  await host.logged(/refusing new dialogues/);
  expect(await alice.ask('b2bua')).toMatchObject({ Code: 503 });
  expect((await fetch(`${host.urls.api}/readyz`)).status).toBe(503);
  alice.follow(a, 'BYE', 3);
  await bob.next({ Type: 'BYE' });
  expect([await host.exited, (await alice.closed).code, host.lines.at(-1).msg]).toEqual([0, 1001, 'stopped']);
});

test('calls still up at the deadline get BYE', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  await alice.call(bob, 'b2bua');
  const closed = host.host.close();
  host.clock.advance(7999);
  expect(await host.metric('sessions')).toBe(2);
  host.clock.advance(1);
  await Promise.all([alice.next({ Type: 'BYE' }), bob.next({ Type: 'BYE' }), closed]);
});

test.each([
  ['the host', []],
  ['its launcher', OLD_NODE],
])('no process outlives kill -9 of %s, even with a plugin in a loop', async (_, nodeArguments) => {
  const host = await serve({
    plugins: { p: slp('process() { for (;;); }') },
    config: { limits: { turnTime: '1m' } },
    nodeArguments,
  });
  (await host.connect('alice')).start('MESSAGE', 'p');
  await host.untilMetric('plugin_queued_events', {}, 1);
  const family = descendants(host.child.pid);
  expect(family.length).toBeGreaterThan(nodeArguments.length / 2);
  host.child.kill('SIGKILL');
  await expect.poll(() => processes().filter(({ pid }) => family.includes(pid))).toEqual([]);
});

test('the demo places a call and prints its messages', async () => {
  const { stdout } = await run(process.execPath, ['scripts/demo.js'], { cwd: PROJECT });
  expect(
    stdout
      .match(/INVITE|180|200|ACK|BYE/g)
      .slice(0, 12)
      .join(' '),
  ).toBe('INVITE INVITE 180 180 200 200 ACK ACK BYE 200 BYE 200');
});
