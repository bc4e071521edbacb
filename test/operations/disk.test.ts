import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  symlinkSync,
  truncateSync,
  utimesSync,
} from 'node:fs';
import { hostname } from 'node:os';
import { describe, expect, test } from 'vitest';
import { P, upload } from '../support/archive.ts';
import { launch, serve } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { answering, Root } from '../support/root.ts';
import { call as http } from '../support/web.ts';
import { said, saying, SOURCE, untilSays } from './scene.ts';

const VERSIONS = 'data/versions/default/p';
const BROKEN = 'export const = ;';
const versionsOf = async (host) => (await http(host, `GET ${P}/versions`)).body.map(({ version }) => version);

/** Makes every write of a file fail until the returned function is called. */
function obstruct({ root }, file) {
  mkdirSync(root.at(`${file}.new`), { recursive: true });
  return () => root.remove(`${file}.new`);
}

/** Versions 1 and 2, both on disk. */
async function withTwoVersions() {
  const host = await startHost({ plugins: { p: saying(1) } });
  await host.deploy('p', saying(2));
  return host.restart();
}

describe('one host for one root', () => {
  test('a second is refused under any name for the root, and told who has it; a crash leaves no lock', async () => {
    const first = await serve();
    symlinkSync('.', first.root.at('alias'));
    const second = launch({ root: { path: first.root.at('alias') } });
    expect(await second.exited).toBe(1);
    expect(second.stderr).toMatch(`already: process ${first.child.pid} on ${hostname()}, since`);
    first.child.kill('SIGKILL');
    await first.exited;
    await serve({ root: first.root });
  });

  test('of several that start at once, one runs', async () => {
    const first = launch();
    const hosts = [first, launch({ root: first.root }), launch({ root: first.root })];
    const outcomes = () => hosts.map(({ child, lines }) => child.exitCode ?? lines.at(-1)?.msg).sort();
    await expect.poll(outcomes).toEqual([1, 1, 'ready']);
  });

  test('a root whose data/ cannot be made is served, with a warning', async () => {
    const host = await startHost({ plugins: { p: saying(1) }, files: { data: '' } });
    await host.logged(/data cannot be locked/, { level: 'warn' });
    expect(await said(host)).toBe(1);
  });
});

describe('a restart runs the last good version of a folder', () => {
  test.each([
    ['that does not build', BROKEN, /^cannot build/],
    ['that does not load', 'throw new Error("oops")', /^cannot load.*oops/],
    ['that has lost its index.ts', undefined, /has no index.ts/],
  ])('%s', async (_, source, error) => {
    let host = await withTwoVersions();
    if (source) host.root.write(SOURCE, source);
    else host.root.remove(SOURCE);
    host = await (await host.restart()).restart();
    expect(await said(host)).toBe(2);
    expect((await http(host, `GET ${P}`)).body).toMatchObject({
      state: 'running',
      version: 2,
      lastError: { message: error },
    });
    await host.deploy('p', saying(3));
    expect(await said(host)).toBe(3);
  });

  test("whose conf is broken, with the conf of then; but with today's if that works", async () => {
    const source = `const n = JSON.parse(readFile('n')); ${answering('n')}`;
    let host = await startHost({ plugins: { p: source }, files: { 'conf/p/n': '1' } });
    await expect(host.save('conf/p/n', '{')).rejects.toThrow('cannot load');
    host = await host.restart();
    expect(await said(host)).toBe(1);
    await expect(host.deploy('p', BROKEN)).rejects.toThrow('cannot build');
    host.root.write('conf/p/n', '2');
    expect(await said(await host.restart())).toBe(2);
  });

  test('which is the one that was live, and not a later one that was only tried', async () => {
    const host = await startHost({ plugins: { p: saying(1) } });
    await upload(host, saying(2), '?percent=10');
    host.root.write(SOURCE, saying(1));
    await host.logged(/its files are again those of version 1/);
    host.root.write(SOURCE, BROKEN);
    expect(await said(await host.restart())).toBe(1);
  });

  test('but not the code of a plugin that was removed', async () => {
    const host = await withTwoVersions();
    host.root.remove('plugins/p');
    await untilSays(host, 404);
    host.root.write(SOURCE, BROKEN);
    expect(await said(await host.restart())).toBe(503);
  });
});

describe('a change that the disk does not take has changed nothing, now or after a restart', () => {
  const INDEX = `${VERSIONS}/index.json`;

  test.each([
    ['a rollback', INDEX, (host) => http(host, `POST ${P}/rollback`)],
    [
      'a trial of a stored version',
      INDEX,
      (host) => http(host, `PUT ${P}/traffic`, { json: { version: 1, percent: 99 } }),
    ],
    ['an upload for a trial', INDEX, (host) => upload(host, saying(3), '?percent=99')],
    [
      'an upload for a trial, whose build is not stored',
      `${VERSIONS}/3.build`,
      (host) => upload(host, saying(3), '?percent=99'),
    ],
    ['the removal of a name', 'data/names.json', (host) => http(host, 'DELETE /slpm/v1/p')],
  ])('%s', async (_, file, change) => {
    const host = await withTwoVersions();
    const clear = obstruct(host, file);
    expect((await change(host)).status).toBeGreaterThanOrEqual(500);
    clear();
    for (const each of [() => host, () => host.restart()]) {
      const now = await each();
      expect([await said(now), await said(now), await versionsOf(now)]).toEqual([2, 2, [1, 2]]);
      expect(readFileSync(now.root.at(SOURCE), 'utf8')).toBe(saying(2));
    }
  });

  test('an upload of code that was rolled back', async () => {
    const host = await withTwoVersions();
    await http(host, `POST ${P}/rollback`);
    const clear = obstruct(host, INDEX);
    expect((await upload(host, saying(2))).status).toBeGreaterThanOrEqual(500);
    clear();
    expect([await said(host), await said(await host.restart())]).toEqual([1, 1]);
  });
});

test('a version that could not be stored is stored when the disk has room', async () => {
  const host = await withTwoVersions();
  const clear = obstruct(host, `${VERSIONS}/3.build`);
  await host.deploy('p', saying(3));
  await host.logged(/its versions cannot be stored/);
  clear();
  await expect.poll(() => existsSync(host.root.at(`${VERSIONS}/3.build`))).toBe(true);
  host.root.write(SOURCE, BROKEN);
  expect(await said(await host.restart())).toBe(3);
});

describe('a torn file', () => {
  const tear = ({ root }, file) => truncateSync(root.at(file), readFileSync(root.at(file)).length >> 1);

  test('that a crash has left beside the real one is ignored', async () => {
    const host = await withTwoVersions();
    for (const file of ['index.json', 'conf.json', '3.build']) host.root.write(`${VERSIONS}/${file}.new`, '{"for');
    for (const file of ['names.json', 'host.json', 'cdr/open-calls.journal'])
      host.root.write(`data/${file}.new`, '{"for');
    const next = await host.restart();
    await next.deploy('p', saying(3));
    expect([await versionsOf(next), next.lines.filter(({ level }) => level !== 'info')]).toEqual([[1, 2, 3], []]);
  });

  test('of a build fails the rollback to it, and takes no runner down', async () => {
    const host = await withTwoVersions();
    tear(host, `${VERSIONS}/1.build`);
    expect(await http(host, `POST ${P}/rollback`)).toMatchObject({
      status: 422,
      body: { error: /1.build is damaged/ },
    });
    expect([await said(host), await host.metric('runner_restarts_total')]).toEqual([2, 0]);
  });

  test('of the live build, or of its conf, is written again', async () => {
    let host = await withTwoVersions();
    await host.fixture.close();
    for (const file of ['2.build', 'conf.json']) tear(host, `${VERSIONS}/${file}`);
    host = await host.restart();
    host.root.write(SOURCE, BROKEN);
    expect(await said(await host.restart())).toBe(2);
  });

  test('of the index is named and left for the operator, and the folder runs', async () => {
    const before = await withTwoVersions();
    await before.fixture.close();
    tear(before, `${VERSIONS}/index.json`);
    const host = await before.restart();
    await host.logged(/index.json is damaged.*Restore it from a backup, or remove it/);
    await host.deploy('p', saying(3));
    expect(await http(host, `POST ${P}/rollback`)).toMatchObject({
      status: 503,
      body: { error: /index.json is damaged/ },
    });
    expect([await said(host), readdirSync(host.root.at(VERSIONS))]).toMatchObject([
      3,
      ['1.build', '2.build', 'conf.json', 'index.json'],
    ]);
  });

  test('of names stops the start, since calls would go to the wrong plugins', async () => {
    const host = launch({ files: { 'data/names.json': '{"format":1,"nam' } });
    expect([await host.exited, host.stderr]).toMatchObject([1, /names.json is damaged: it is not whole JSON/]);
  });

  test('of the lock or its holder stops nothing', async () => {
    const first = await serve({ files: { 'data/host.lock': 'SQLite form', 'data/host.json': '{"for' } });
    expect(await launch({ root: first.root }).exited).toBe(1);
  });

  test('of the store fails its operations, and nothing else', async () => {
    const source = answering(`await store.set('a', 1).then(() => 'stored', () => 'failed')`);
    const host = await startHost({ plugins: { p: source }, files: { 'data/store.sqlite': 'x'.repeat(5000) } });
    expect(await said(host)).toBe('failed');
    await host.logged(/store failed in the host.*not a database/);
    host.root.remove('data/store.sqlite');
    expect(await said(host)).toBe('stored');
  });
});

test('a crash in the middle of an install loses no folder', async () => {
  const root = new Root({ plugins: { p: saying(1), q: saying(2), '.q.replaced': saying(1), '.p.new-abc123': '' } });
  renameSync(root.at('plugins/p'), root.at('plugins/.p.replaced'));
  utimesSync(root.at('plugins/.p.new-abc123'), 0, 0);
  const host = await startHost({ root });
  expect([await said(host), await said(host, 'q')]).toEqual([1, 2]);
  expect(readdirSync(root.at('plugins'))).toMatchObject([/^\.q\.kept-/, 'p', 'q']);
});
