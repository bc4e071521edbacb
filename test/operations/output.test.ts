import { execFileSync } from 'node:child_process';
import { closeSync, constants, createReadStream, openSync } from 'node:fs';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { launch, OLD_NODE, serve } from '../support/command.ts';
import { freePort } from '../support/peers.ts';
import { Root, slp } from '../support/root.ts';
import { said, saying, SOURCE, untilSays } from './scene.ts';

/** Logs as many lines of 8 KB as the body says. */
const CHATTY = slp(
  `process(msg) { for (let n = 0; n < msg.body; n++) console.log('x'.repeat(8000)); reply(msg, 'ok'); }`,
);

/** A host whose log is this descriptor. */
async function withLog(stdout) {
  const [rtc, api] = [`127.0.0.1:${await freePort()}`, `127.0.0.1:${await freePort()}`];
  const config = { rtc: { listen: rtc }, api: { listen: api }, limits: { logRate: 1_000_000 } };
  const host = launch({ stdout, config, plugins: { p: CHATTY } });
  host.urls = { rtc: `ws://${rtc}/rtc`, api: `http://${api}` };
  await expect.poll(() => host.api('/readyz').then(({ status }) => status, String)).toBe(200);
  return host;
}

/** A named pipe with a reader that reads nothing. */
function namedPipe() {
  const root = new Root();
  execFileSync('mkfifo', [root.at('log')]);
  const reader = openSync(root.at('log'), constants.O_RDONLY | constants.O_NONBLOCK);
  const writer = openSync(root.at('log'), 'w');
  onTestFinished(() => (closeSync(writer), root.remove()));
  return { path: root.at('log'), reader, writer };
}

async function overflow(host) {
  while (!(await host.metric('log_lines_dropped_total'))) expect(await said(host, 'p', 200)).toBe('ok');
}

async function expectCleanExit(host) {
  expect(await said(host, 'p', 1)).toBe('ok');
  host.child.kill('SIGTERM');
  expect([await host.exited, host.stderr]).toEqual([0, '']);
}

describe('the log costs lines, and neither the service nor its exit', () => {
  test.runIf(process.platform === 'linux')('on a full disk', async () => {
    const host = await withLog(openSync('/dev/full', 'w'));
    await host.untilMetric('log_lines_dropped_total', {}, 2);
    await said(host, 'p', 5);
    await host.untilMetric('log_lines_dropped_total', {}, 7);
    await expectCleanExit(host);
  });

  test('when its reader has gone', async () => {
    const { reader, writer } = namedPipe();
    const host = await withLog(writer);
    closeSync(reader);
    await overflow(host);
    await expectCleanExit(host);
  });

  test.each([
    ['when nobody reads it', () => {}],
    // Whether a pipe blocks is shared by all who hold it, and starting a child with it makes it block.
    [
      'when nobody reads it, and its writes block',
      (writer) => execFileSync('true', { stdio: ['ignore', writer, 'ignore'] }),
    ],
  ])('%s', async (_, disturb) => {
    const { writer } = namedPipe();
    const host = await withLog(writer);
    disturb(writer);
    await overflow(host);
    await expectCleanExit(host);
  });

  test('and says how many when it is read again, with no line torn', async () => {
    const { path, writer } = namedPipe();
    const host = await withLog(writer);
    await overflow(host);
    const dropped = await host.metric('log_lines_dropped_total');
    const lines = [];
    createInterface(createReadStream(path)).on('line', (line) => lines.push(line));
    await expect.poll(() => lines.some((line) => line.includes('the log has lost'))).toBe(true);
    host.child.kill('SIGHUP');
    await expect.poll(() => lines.at(-1)).toContain('the configuration is reloaded');
    const losses = lines.map(
      (line) => /^the log has lost (\d+) lines: it was not being read$/.exec(JSON.parse(line).msg)?.[1],
    );
    expect(losses.reduce((sum, count = 0) => sum + Number(count), 0)).toBe(dropped);
  });
});

describe.each([
  ['by itself', []],
  ['under its launcher', OLD_NODE],
])('a host that runs %s', (_, nodeArguments) => {
  const toGroup = ({ child }, signal) => process.kill(-child.pid, signal);

  test('takes signals to its whole process group, through reloads and up to its exit', async () => {
    const host = await serve({
      nodeArguments,
      shipped: ['b2bua'],
      plugins: { p: saying(0) },
      config: { shutdownTime: '1h' },
    });
    const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
    const { a } = await alice.call(bob, 'b2bua');
    for (const [round, signal] of ['SIGHUP', 'SIGUSR1', 'SIGUSR2'].entries()) {
      host.root.write(SOURCE, saying(round + 1));
      for (let count = 0; count < 10; count++) await sleep(3, toGroup(host, signal));
      await untilSays(host, round + 1);
    }
    toGroup(host, 'SIGTERM');
    await host.logged(/refusing new dialogues/);
    toGroup(host, 'SIGHUP');
    await host.logged(/^the configuration stays as it was: the host is shutting down/);
    alice.follow(a, 'BYE', 3);
    await bob.next({ Type: 'BYE' });
    const storm = setInterval(() => host.child.kill('SIGHUP'), 1);
    expect([await host.exited.finally(() => clearInterval(storm)), host.stderr]).toEqual([0, '']);
  });
});

test.each(['SIGHUP', 'SIGUSR1', 'SIGTERM'])('%s is safe while the modules of the host load', async (signal) => {
  const hook = `import { registerHooks } from 'node:module';
    registerHooks({ load: (url, context, next) => (url.endsWith('cli/main.js') && process.kill(process.pid, '${signal}'), next(url, context)) });`;
  const host = launch({ nodeArguments: ['--import', `data:text/javascript,${encodeURIComponent(hook)}`] });
  if (signal !== 'SIGTERM') await host.logged(/^ready$/).then(() => host.child.kill('SIGTERM'));
  expect([await host.exited, host.stderr]).toEqual([0, '']);
});
