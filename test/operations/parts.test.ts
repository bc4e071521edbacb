import { cpSync, readdirSync, renameSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { serve } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { descendants } from '../support/processes.ts';
import { answering, PROJECT, Root, slp } from '../support/root.ts';
import { said, saying, SOURCE, untilSays } from './scene.ts';

const COUNTER = answering(
  `await store.get('n').then(async (n = 0) => (await store.set('n', n + 1), n + 1)).catch(() => 'failed')`,
);
const readiness = async (host) => (await (await host.api('/readyz')).text()).trim();

/** A copy of the package, with links to the project's dependencies. */
function installation(link) {
  const folder = new Root();
  onTestFinished(() => folder.remove());
  for (const part of ['bin', 'dist', 'package.json']) cpSync(join(PROJECT, part), folder.at(part), { recursive: true });
  link(folder, join(PROJECT, 'node_modules'));
  return { folder, bin: folder.at('bin/slphost.js') };
}
const linkWhole = (folder, modules) => symlinkSync(modules, folder.at('node_modules'));

test('a build goes on after esbuild has died, between builds or during one', async () => {
  const host = await serve({ plugins: { p: saying(0) } });
  const killEsbuild = () => descendants(host.child.pid, /esbuild/).map((pid) => process.kill(pid, 'SIGKILL'));
  expect(killEsbuild()).not.toEqual([]);
  host.root.write(SOURCE, saying(1));
  await untilSays(host, 1);
  expect(host.lines.filter(({ level }) => level === 'error')).toEqual([]);
  host.root.write(
    SOURCE,
    `${Array.from({ length: 50_000 }, (_, n) => `export const n${n} = ${n};`).join('\n')}${saying(2)}`,
  );
  for (let round = 0; round < 10; round++) await expect.poll(() => (killEsbuild(), readiness(host))).toBeTruthy();
  await untilSays(host, 2);
  await expect.poll(() => readiness(host)).toBe('ready');
});

test('the build threads and the thread of the store start again', async () => {
  const workers = [];
  const note = (worker) => workers.push(worker);
  process.on('worker', note);
  onTestFinished(() => void process.off('worker', note));
  const host = await startHost({ plugins: { p: saying(1), counter: COUNTER } });
  expect(await said(host, 'counter')).toBe(1);
  expect(workers.length).toBeGreaterThanOrEqual(2);
  await Promise.all(workers.splice(0).map((worker) => worker.terminate()));
  host.root.write(SOURCE, saying(2));
  await untilSays(host, 2);
  expect([await said(host, 'counter'), await readiness(host)]).toEqual([2, 'ready']);
});

describe('/readyz fails while a part cannot start, and the host recovers by itself', () => {
  test.each([
    ['dist/sandbox/runner/main.js', 'runners cannot start', { p: saying(1) }],
    ['dist/sandbox/bundler/build.js', 'plugins cannot be built', { p: saying(1) }],
    ['dist/src/services/store/thread.js', "the store's thread cannot start", { p: COUNTER }],
  ])('%s', async (file, reason, plugins) => {
    const { folder, bin } = installation(linkWhole);
    renameSync(folder.at(file), folder.at('away'));
    const host = await serve({ bin, plugins });
    await expect.poll(async () => (await said(host), readiness(host))).toBe(reason);
    renameSync(folder.at('away'), folder.at(file));
    await untilSays(host, 1);
    await expect.poll(() => readiness(host)).toBe('ready');
  });
});

test('plugins run when each package and each scope in node_modules is a link', async () => {
  const { bin } = installation((folder, modules) => {
    folder.write('node_modules/.keep', '');
    for (const name of readdirSync(modules)) symlinkSync(join(modules, name), folder.at(`node_modules/${name}`));
  });
  expect(await said(await serve({ bin, plugins: { p: saying(1) } }))).toBe(1);
});

test('a reload tries a plugin again whose start has failed, though its files are the same', async () => {
  const needy = slp(
    `async newSlpCtx() { if (!(await store.get('ok'))) throw new Error('not yet'); }, process: (msg) => reply(msg, 2)`,
  );
  const host = await startHost({ plugins: { p: answering(`(await store.set('ok', msg.body ?? false), 1)`) } });
  await expect(host.deploy('p', needy)).rejects.toThrow('not yet');
  expect(await said(host, 'p', true)).toBe(1);
  expect(await (await host.api('/slphost/v1/reload', { method: 'POST' })).json()).toMatchObject({ plugins: [] });
  expect(await said(host)).toBe(2);
});
