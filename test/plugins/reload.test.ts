import { appendFileSync, renameSync, symlinkSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { steadyLoad } from '../support/load.ts';
import { answering, slp } from '../support/root.ts';

async function start(options = {}) {
  const host = await startHost({ plugins: { p: answering(1) }, ...options });
  const alice = await host.connect('alice');
  const answer = async (name = 'p') => {
    const { Code, Body } = await alice.ask(name);
    return Code === 200 ? Body : Code;
  };
  return {
    host,
    root: host.root,
    alice,
    answer,
    until: (value, name) => expect.poll(() => answer(name)).toEqual(value),
  };
}

describe.each([false, true])('with reload.poll %s', (poll) => {
  const config = { reload: { poll } };

  test('saving, adding and deleting take effect', async () => {
    const { host, root, until } = await start({ config });
    root.write('plugins/p/index.ts', answering(22));
    await until(22);
    root.write('plugins/q/index.js', answering(3));
    await until(3, 'q');
    root.remove('plugins/p');
    await until(404);
    await host.untilMetric('plugin_up', { slp: 'p' }, undefined);
    root.write('plugins/p/index.ts', answering(4));
    await until(4);
  });

  test('so does a change to its conf', async () => {
    const { root, until } = await start({
      config,
      plugins: { p: slp(`process(msg) { try { reply(msg, readFile('a')); } catch { reply(msg, 'none'); } }`) },
    });
    for (const text of ['one', 'three']) {
      root.write('conf/p/a', text);
      await until(text);
    }
    root.remove('conf/p');
    await until('none');
  });
});

test('of saves in quick succession, the last one wins', async () => {
  const { root, until } = await start();
  for (let round = 0; round < 10; round++) {
    for (let save = 0; save <= round; save++) {
      root.write('plugins/p/index.ts', answering(round * 100 + save + 1000));
      await new Promise((resolve) => setTimeout(resolve, round * 3));
    }
    await until(round * 101 + 1000);
  }
});

test('a file saved by rename, and a file deep in the folder', async () => {
  const { root, until } = await start({
    plugins: { p: `import n from './a/b/n.json'; ${answering('n')}` },
    files: { 'plugins/p/a/b/n.json': '1' },
  });
  for (const n of [2, 3]) {
    root.write('plugins/p/a/b/.n.tmp', String(n));
    renameSync(root.at('plugins/p/a/b/.n.tmp'), root.at('plugins/p/a/b/n.json'));
    await until(n);
  }
});

test.each(['plugins/p', 'plugins'])(
  '%s swapped by rename is followed, with no refusal, and so are later saves',
  async (folder) => {
    const { root, until, answer } = await start();
    for (const n of [2, 4]) {
      root.write(`next${folder === 'plugins' ? '/p' : ''}/index.ts`, answering(n));
      renameSync(root.at(folder), root.at(`old${n}`));
      renameSync(root.at('next'), root.at(folder));
      for (let got = 0; got !== n;) expect([n - 1, n]).toContain((got = await answer()));
      root.write('plugins/p/index.ts', answering(n + 1));
      await until(n + 1);
    }
  },
);

test('a folder swapped by symlink is followed, and so are later saves', async () => {
  const { root, until } = await start({ plugins: {} });
  for (const n of [2, 4]) {
    root.write(`releases/${n}/index.ts`, answering(n));
    root.write('plugins/.keep', '');
    symlinkSync(`../releases/${n}`, root.at('plugins/.next'));
    renameSync(root.at('plugins/.next'), root.at('plugins/p'));
    await until(n);
    root.write(`releases/${n}/index.ts`, answering(n + 1));
    await until(n + 1);
  }
});

test('a change that the plugin could not see makes no new version', async () => {
  const { host, root } = await start({ plugins: { p: answering(1), q: answering(1) } });
  root.write('plugins/p/README.md', 'notes');
  root.write('plugins/p/index.ts', answering(1));
  await host.deploy('q', answering(2));
  expect(await host.metric('plugin_reloads_total', { slp: 'p' })).toBe(0);
});

test('a folder whose name no plugin can have is named in the log', async () => {
  const { host } = await start({ plugins: { 'p copy': answering(1) } });
  await host.logged(/^plugins\/p copy is ignored: a plugin's name must be/);
});

describe('calls in progress', () => {
  const inCall = async (config) => {
    const stage = await start({
      config,
      plugins: {
        p: slp(
          `onLoad() { setInterval(() => {}, 1000); task.newRelId(); }, process(msg) { if (msg.type !== 'BYE') reply(msg, 1); }`,
        ),
      },
    });
    const call = stage.alice.start('INVITE', 'p');
    await stage.alice.next({ Code: 200 });
    return { ...stage, call };
  };

  test('finish on the old version, which goes with its last task, whatever its load task holds', async () => {
    const { host, alice, answer, call } = await inCall();
    await host.deploy('p', answering(2));
    expect(await answer()).toBe(2);
    alice.follow(call, 'INFO', 2);
    await alice.next({ Body: 1 });
    expect(await host.metric('plugin_versions')).toBe(2);
    alice.follow(call, 'BYE', 3);
    await host.untilMetric('plugin_versions', {}, 1);
  });

  test('or get BYE at the drain limit', async () => {
    const { host, alice } = await inCall({ limits: { drainTime: '10s' } });
    await host.deploy('p', answering(2));
    host.clock.advance(9999);
    expect(await host.metric('plugin_versions')).toBe(2);
    host.clock.advance(1);
    await alice.next({ Type: 'BYE' });
    await host.logged(/limits\.drainTime/);
    expect(await host.metric('plugin_versions')).toBe(1);
  });

  test('outlast the deletion of their plugin', async () => {
    const { root, alice, until, call } = await inCall();
    root.remove('plugins/p');
    await until(404);
    alice.follow(call, 'INFO', 2);
    await alice.next({ Body: 1 });
  });
});

describe('shared state', () => {
  const counter = (tag, save = '(ctx) => ctx') =>
    slp(`newSlpCtx: (saved) => saved ?? { seen: new Map([['n', 0n]]) }, saveCtx: ${save},
      process(msg) { const { seen } = task.getCtx(); seen.set('n', seen.get('n') + 1n); reply(msg, Number(seen.get('n'))); } // ${tag}
      , tag: '${tag}'`);

  test('crosses every reload with nothing missed or counted twice, while messages keep coming', async () => {
    const { host, alice } = await start({ plugins: { p: counter('first', 'async (ctx) => ctx') } });
    const counts = [];
    let isRunning = true;
    let open = 0;
    const send = () => (open++, alice.start('MESSAGE', 'p'));
    alice.onMessage = ({ Body }) => (open--, counts.push(Body), isRunning && send(), true);
    for (let window = 0; window < 8; window++) send();
    for (let reload = 0; reload < 8; reload++) await host.deploy('p', counter(reload));
    isRunning = false;
    await expect.poll(() => open).toBe(0);
    expect(counts.sort((a, b) => a - b)).toEqual(counts.map((_, index) => index + 1));
  });

  test('a saveCtx that throws does not bar its own repair', async () => {
    const { host, answer } = await start({ plugins: { p: counter('old', `() => { throw new Error('oops'); }`) } });
    await answer();
    await host.deploy('p', counter('new'));
    await host.logged(/starts without saved state.*index.ts:2:\d+: Error: oops/);
    expect(await answer()).toBe(1);
  });
});

describe('a version that fails never replaces a working one, and the log says where and why', () => {
  test.each([
    ['a syntax error', `\nconst = 1;`, /^cannot build: plugins\/p\/index.ts:2:7: Expected identifier/],
    ['an empty file', '', /^cannot load: .*must export a function getInstance/],
    [
      'a throw at the top level',
      `\n  throw new Error('oops');`,
      /^cannot load: plugins\/p\/index.ts:2:9: Error: oops; version 1 stays$/,
    ],
    ['no process', `export const getInstance = () => ({});`, /must return an object with a method process/],
    ['a throw in newSlpCtx', slp(`newSlpCtx() { null.a; }, process() {}`), /index.ts:2:20: TypeError/],
    [
      'a rejection in onLoad',
      slp(`async onLoad() { await null; throw new Error('oops'); }, process() {}`),
      /index.ts:2:36: Error: oops/,
    ],
    ['a loop at the top level', `\nfor (;;);`, /index.ts:2:\d+: it ran for more than 500 ms .*limits.startTime/],
    [
      'a newSlpCtx that never resolves',
      slp(`newSlpCtx: () => new Promise(() => {}), process() {}`),
      /still waiting after 500 ms/,
    ],
    [
      'logFatal in onLoad',
      slp(`onLoad() { task.logFatal('no %s', 'way'); }, process() {}`),
      /^cannot load: it called logFatal: no way/,
    ],
  ])('%s', async (_, source, line) => {
    const { host, root, answer } = await start({ config: { limits: { startTime: '500ms' } } });
    root.write('plugins/p/index.ts', source);
    while (!(await host.metric('plugin_reloads_total', { result: 'failed' }))) expect(await answer()).toBe(1);
    await host.logged(line, { level: 'error', slp: 'p' });
    expect([await answer(), await host.metric('plugin_versions')]).toEqual([1, 1]);
    await host.deploy('p', answering(2));
    expect(await answer()).toBe(2);
  });
});

test('a plugin that is broken at the start leaves the host ready, and gets 503 until it is mended', async () => {
  const { host, answer } = await start({ plugins: { p: 'const =' } });
  expect([(await fetch(`${host.urls.api}/readyz`)).status, await answer()]).toEqual([200, 503]);
  await host.deploy('p', answering(2));
  expect(await answer()).toBe(2);
});

test('no call or message is lost or refused during reloads under load', async () => {
  const host = await startHost({ shipped: ['echo', 'b2bua'] });
  const load = await steadyLoad(host, 'x', { calls: 20, messages: 20 });
  for (let reload = 1; reload <= 10; reload++) {
    for (const name of ['echo', 'b2bua'])
      appendFileSync(host.root.at(`plugins/${name}/index.ts`), `\nexport const v${reload} = 1;`);
    await host.untilMetric('plugin_reloads_total', { result: 'ok' }, 2 * reload);
    await load.progress();
  }
  expect(await load.stop()).toEqual([]);
  await host.untilTablesEmpty();
  await host.untilMetric('plugin_versions', {}, 2);
});
