import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { serve } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { answering, slp } from '../support/root.ts';
import { said, saying } from './scene.ts';

/** Works for 600 ticks of the clock that it sees go by, however long it is paused. */
const WORK = 'for (let ticks = 0, last = 0; ticks < 600; ) if (Date.now() !== last) (last = Date.now()), ticks++;';
const blame = (host) =>
  Promise.all(['plugin_errors_total', 'plugin_limit_hits_total'].map(async (name) => (await host.metric(name)) ?? 0));

async function pause({ child }, ms) {
  await sleep(200);
  process.kill(-child.pid, 'SIGSTOP');
  await sleep(ms);
  process.kill(-child.pid, 'SIGCONT');
}

describe('a pause of the whole service', () => {
  const config = { limits: { turnTime: '4s', startTime: '4s', failures: 1 }, jsip: { transTimer: '1m' } };
  const worker = slp(
    `process(msg) { if (msg.type === 'MESSAGE') { ${WORK} } if (msg.type !== 'ACK') reply(msg, 'done'); }`,
  );

  test('lets the turn of a plugin that has calls finish', async () => {
    const host = await serve({ config, plugins: { p: worker } });
    const alice = await host.connect('alice');
    const invite = alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    alice.follow(invite, 'ACK', 2);
    expect(await Promise.all([said(host), pause(host, 4500)])).toMatchObject(['done', undefined]);
    alice.follow(invite, 'INFO', 3);
    await alice.next({ Code: 200 });
    expect([await blame(host), await host.metric('plugin_restarts_total')]).toEqual([[0, 0], 0]);
  });

  test('is not counted against a plugin that had none', async () => {
    const host = await serve({ config, plugins: { p: worker } });
    await Promise.all([said(host), pause(host, 4500)]);
    expect([await said(host), await blame(host)]).toEqual(['done', [0, 0]]);
  });

  test.each([
    ['works', `${WORK} ${saying(2)}`],
    [
      'waits',
      slp(
        `async onLoad() { for (let n = 0; n < 60; n++) await new Promise((done) => setTimeout(done, 10)); }, process: (msg) => reply(msg, 2)`,
      ),
    ],
  ])('does not fail a version that %s as it starts', async (_, source) => {
    const host = await serve({ config, plugins: { p: saying(1) } });
    host.root.write('plugins/p/index.ts', source);
    await pause(host, 4500);
    await expect.poll(() => said(host)).toBe(2);
    expect(await blame(host)).toEqual([0, 0]);
  });
});

test('a loop is stopped beside calls too, and its place is named when it loops again', async () => {
  const source = slp(`process(msg) {\nwhile (msg.body === 'loop');\nif (msg.type === 'INVITE') reply(msg); }`);
  const host = await startHost({ plugins: { p: source }, config: { limits: { turnTime: '300ms' } } });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  for (const place of ['', 'plugins/p/index.ts:\\d+:\\d+: ']) {
    alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    expect(await bob.ask('p', 'loop')).toMatchObject({ Code: 500 });
    await alice.next({ Type: 'BYE' });
    await host.logged(new RegExp(`^stopped: ${place}it ran for more than 300 ms`));
  }
});

describe('memory behind Intl objects', () => {
  const config = {
    runner: { memory: '300MiB' },
    limits: { memory: '32MiB', turnTime: '1m' },
    jsip: { transTimer: '1h' },
  };
  const OPTIONS = `{ timeZone: 'Europe/Berlin', hour: 'numeric' }`;
  const run = async (code, count) => {
    const body = `(() => { const kept = []; try { for (let n = 0; n < ${count}; n++) ${code}; return 'done'; } catch (error) { return error.name; } })()`;
    const host = await startHost({ config, plugins: { p: answering(body) } });
    return [await said(host), await host.metric('runner_restarts_total')];
  };

  test.each([
    `new Intl.DateTimeFormat('en-GB', ${OPTIONS}).format(0)`,
    `new Date(0).toLocaleString('en-GB', ${OPTIONS})`,
  ])('is collected: %s', async (code) => {
    expect(await run(code, 12_000)).toEqual(['done', 0]);
  });

  test.each([
    `Intl.DateTimeFormat('en-GB', ${OPTIONS})`,
    `new (new Intl.DateTimeFormat().constructor)('de', ${OPTIONS}).format`,
    `new (class extends Intl.NumberFormat {})('ar')`,
    `(globalThis.segments ??= new Intl.Segmenter().segment('x'.repeat(1e5)))[Symbol.iterator]()`,
  ])('is counted against the plugin that keeps it: %s', async (code) => {
    const [outcome, restarts] = await run(`kept.push(${code})`, 100_000);
    expect([['RangeError', 500].includes(outcome), restarts]).toEqual([true, 0]);
  });

  test('leaves Intl as authors know it', async () => {
    const source = answering(`[new Intl.NumberFormat('de').format(1234.5), Intl.Collator('de') instanceof Intl.Collator,
      Intl.DateTimeFormat.supportedLocalesOf('fr'), [...new Intl.Segmenter().segment('ab')].length,
      new Intl.Locale('de').maximize().region, (1234.5).toLocaleString('de'), 'a'.localeCompare('b'), Intl.Locale.name]`);
    const host = await startHost({ plugins: { p: source } });
    expect(await said(host)).toEqual(['1.234,5', true, ['fr'], 2, 'DE', '1.234,5', -1, 'Locale']);
  });
});

describe('old versions that never drain', () => {
  const leaky = (number, mib) =>
    `const table = new Uint8Array(${mib} << 20).fill(1); ${slp(`process(msg) { setInterval(() => table, 60_000); reply(msg, ${number}); }`)}`;

  async function saveOften(config, mib) {
    const host = await startHost({ config, plugins: { p: leaky(0, mib) } });
    for (let number = 1; number <= 10; number++) {
      expect(await said(host)).toBe(number - 1);
      await host.deploy('p', leaky(number, mib));
    }
    expect([await host.metric('runner_restarts_total'), await host.metric('plugin_errors_total')]).toEqual([0, 0]);
    return host;
  }

  test('are bounded in number, and the oldest go first', async () => {
    const host = await saveOften({ limits: { drainingVersions: 3 } }, 0);
    expect(await (await host.api('/slphost/v1/plugins')).json()).toMatchObject([{ version: 11, draining: [8, 9, 10] }]);
    await host.logged(/limits.drainingVersions/);
  });

  test('are unloaded before their runner runs out of memory', async () => {
    const host = await saveOften({ runner: { memory: '400MiB' } }, 60);
    await host.logged(/unloaded early/, { level: 'warn' });
  });
});
