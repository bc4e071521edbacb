import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { P, tar, upload } from '../support/archive.ts';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';
import { call } from '../support/web.ts';

const saying = (text) => answering(JSON.stringify(text));

async function answers(host, count) {
  const alice = await host.connect('alice');
  const tally = {};
  for (let left = count; left > 0; left--) {
    const { Body, Code } = await alice.ask('p');
    tally[Body ?? Code] = (tally[Body ?? Code] ?? 0) + 1;
  }
  return tally;
}

test('an upload goes live, and replaces the folder', async () => {
  const host = await startHost();
  expect(await upload(host, saying('one'))).toMatchObject({
    status: 200,
    body: { state: 'running', version: 1, pinned: false },
  });
  const alice = await host.connect('alice');
  const old = alice.start('INVITE', 'p');
  await alice.next({ Body: 'one' });
  expect((await upload(host, saying('two'))).body).toMatchObject({ version: 2, draining: [1] });
  expect((await alice.ask('p')).Body).toBe('two');
  alice.follow(old, 'INFO', 2);
  await alice.next({ Body: 'one' });
  await host.deploy('p', saying('three'));
  expect((await call(host, `GET ${P}/versions`)).body).toMatchObject([
    { version: 1, origin: 'upload', percent: 0 },
    { version: 2, origin: 'upload', percent: 0 },
    { version: 3, origin: 'folder', percent: 100 },
  ]);
  expect((await call(await host.restart(), `GET ${P}`)).body.version).toBe(3);
});

test.each([
  ['does not build', 'const = 1', /^cannot build: plugins\/p\/index.ts:1:7/],
  ['throws as it loads', `\nthrow new Error('no')`, /^cannot load: plugins\/p\/index.ts:2:\d+: Error: no/],
  ['crashes its runner', `'x'.repeat(2e8).split('')`, /^cannot load: .*(brought down|startTime)/],
  ['fails to start', slp(`onLoad() { throw new Error('later'); }, process() {}`), /^cannot load: .*Error: later/],
])('an upload that %s changes nothing', async (_, source, error) => {
  const host = await startHost({ plugins: { p: saying('good') } });
  const alice = await host.connect('alice');
  const running = alice.start('INVITE', 'p');
  await alice.next();
  expect(await upload(host, source)).toMatchObject({ status: 422, body: { error } });
  expect((await upload(host, source, '', `${P}2`)).status).toBe(422);
  alice.follow(running, 'INFO', 2);
  await alice.next({ Code: 200, Body: 'good' });
  expect([(await alice.ask('p')).Body, (await alice.ask('p2')).Code]).toEqual(['good', 404]);
  expect(readdirSync(host.root.at('plugins'))).toEqual(['p']);
  expect(readFileSync(host.root.at('plugins/p/index.ts'), 'utf8')).toBe(saying('good'));
});

test('an archive cannot write outside its folder, or inflate without bound', async () => {
  const host = await startHost({ config: { limits: { sourceSize: '100KiB', sourceFiles: 20 } } });
  const index = { name: 'index.ts', text: saying('x') };
  const many = Array.from({ length: 21 }, (_, n) => ({ name: `f${n}`, text: '' }));
  const cases = [
    [await tar(index, { name: '../evil', text: 'x' }), /"..\/evil" is not a plain path/],
    [await tar(index, { name: 'a/../../evil', text: 'x' }), /not a plain path/],
    [await tar(index, { name: host.root.at('evil'), text: 'x' }), /not a plain path/],
    [await tar(index, { name: '..\\evil', text: 'x' }), /not a plain path/],
    [await tar({ name: 'up', type: 'symlink', linkname: '..' }, { name: 'up/evil', text: 'x' }), /"up" is a symlink/],
    [await tar(index, { name: 'conf/x', type: 'link', linkname: '../conf/slphost.yaml' }), /is a link/],
    [await tar(index, index), /twice/],
    [await tar(index, { name: 'index.ts/x', text: '' }), /cannot unpack/],
    [await tar(index, ...many), /limits.sourceFiles/],
    [await tar(index, { name: `${'a/'.repeat(30)}x`, text: '' }), /limits.sourceFiles/],
    [gzipSync(Buffer.alloc(50e6)), /inflates to more than 102400 bytes/],
    [gzipSync(await tar(index, { name: 'big', text: 'x'.repeat(102_400) })), /limits.sourceSize/],
    [(await tar(index)).subarray(0, 600), /not a whole tar/],
    [gzipSync(await tar(index)).subarray(0, 50), /damaged/],
    ['PK\x03\x04', /not a whole tar/],
    ['', /has no file/],
  ];
  for (const [body, error] of cases)
    expect(await call(host, `PUT ${P}`, { body }), String(error)).toMatchObject({
      status: 422,
      body: { error: expect.stringMatching(error) },
    });
  expect((await call(host, `PUT ${P}`, { body: 'x'.repeat(102_401) })).status).toBe(413);
  expect((await call(host, 'PUT /slphost/v1/tenants/default/plugins/..%2Fx', { body: await tar(index) })).status).toBe(
    400,
  );
  expect([readdirSync(host.root.at('plugins')), existsSync(host.root.at('evil'))]).toEqual([[], false]);
});

test("a tenant's token deploys and deletes that tenant's plugins alone", async () => {
  const token = 'acme-01234567890123';
  const host = await startHost({ config: withAcme({ token }), plugins: { p: saying('operator') } });
  const own = '/slphost/v1/tenants/acme/plugins/p';
  host.apiHeaders = { authorization: `Bearer ${token}` };
  for (const route of [`PUT ${P}`, `DELETE ${P}`, `POST ${P}/rollback`, `GET ${P}/versions`])
    expect((await call(host, route)).status).toBe(403);
  await upload(host, saying('acme'), '', own);
  const alice = await host.connect('alice@acme.test');
  expect((await alice.ask('p')).Body).toBe('acme');
  await call(host, `DELETE ${own}`);
  expect((await alice.ask('p')).Code).toBe(404);
  expect([readdirSync(host.root.at('plugins/@acme')), existsSync(host.root.at('data/versions/acme/p'))]).toEqual([
    [],
    false,
  ]);
});

test('a rollback leaves the folder alone, survives a restart and a change of conf, and ends when the code changes', async () => {
  // Large enough to be read back from the disk.
  const version = (name) => answering(`'${name} ' + readFile('x') + '${' '.repeat(200_000)}'.trim()`);
  const host = await startHost({ plugins: { p: version('one') }, files: { 'conf/p/x': 'a' } });
  for (const name of ['two', 'three']) await host.deploy('p', version(name));
  for (const number of [2, 1])
    expect((await call(host, `POST ${P}/rollback`)).body).toMatchObject({ version: number, pinned: true });
  expect((await call(host, `POST ${P}/rollback`)).status).toBe(409);
  expect((await call(host, `POST ${P}/rollback`, { json: { version: 9 } })).status).toBe(404);
  expect(readFileSync(host.root.at('plugins/p/index.ts'), 'utf8')).toBe(version('three'));

  const next = await host.restart();
  expect(await answers(next, 1)).toEqual({ 'one a': 1 });
  await next.save('conf/p/x', 'b');
  expect(await answers(next, 1)).toEqual({ 'one b': 1 });
  await expect(next.deploy('p', 'throw 1')).rejects.toThrow(/version 1 stays/);
  const last = await next.restart();
  expect(await answers(last, 1)).toMatchObject({ 'one b': 1 });
  await last.deploy('p', version('four'));
  expect(await answers(last, 1)).toEqual({ 'four b': 1 });
  expect((await call(last, `GET ${P}`)).body.pinned).toBe(false);
});

test('a trial gets its share, survives a restart, and is promoted or ended', async () => {
  const host = await startHost({ plugins: { p: saying('old') } });
  expect((await upload(host, saying('new'), '?percent=25')).body).toMatchObject({
    version: 1,
    trial: { version: 2, percent: 25 },
  });
  expect(await answers(host, 20)).toEqual({ old: 15, new: 5 });
  const next = await host.restart();
  const shift = async (percent) => (await call(next, `PUT ${P}/traffic`, { json: { version: 2, percent } })).body;
  expect(await answers(next, 4)).toEqual({ old: 3, new: 1 });
  await shift(50);
  expect(await answers(next, 4)).toEqual({ old: 2, new: 2 });
  await call(next, `POST ${P}/rollback`);
  expect(await answers(next, 4)).toEqual({ old: 4 });
  await shift(10);
  expect(await shift(100)).toMatchObject({ version: 2, pinned: false });
  expect(await answers(next, 4)).toEqual({ new: 4 });
  expect((await shift(10)).error).toBe('version 2 is the live one, so there is nothing to try');
  await next.untilMetric('plugin_versions', {}, 1);
});

test('a trial starts from the live state, and its failures cost the live version nothing', async () => {
  const counting = (more) =>
    slp(
      `newSlpCtx: (n) => ({ n: n ?? 0 }), saveCtx: ({ n }) => n, process(msg) { ${more} reply(msg, ++task.getCtx().n); }`,
    );
  const host = await startHost({ config: { limits: { failures: 1 } }, plugins: { p: counting('') } });
  const alice = await host.connect('alice');
  const running = alice.start('INVITE', 'p');
  await alice.next({ Body: 1 });
  await upload(host, counting(`if (msg.body) 'x'.repeat(2e8).split('');`), '?percent=50');
  const ask = async (body) => (({ Body, Code }) => Body ?? Code)(await alice.ask('p', body));
  expect([await ask(), await ask(), await ask(1), await ask(1), await ask(1), await ask(1)]).toEqual([
    2, 2, 3, 500, 4, 5,
  ]);
  alice.follow(running, 'INFO', 2);
  await alice.next({ Code: 200 });
});

test('only limits.versions are stored, and a root that cannot be written to still runs', async () => {
  const host = await startHost({ config: { limits: { versions: 2 } }, plugins: { p: saying(0) } });
  for (const number of [1, 2, 3]) await host.deploy('p', saying(number));
  await expect
    .poll(() => readdirSync(host.root.at('data/versions/default/p')))
    .toEqual(['3.build', '4.build', 'conf.json', 'index.json']);

  const other = await startHost({ plugins: { p: saying('fine') }, files: { data: 'not a folder' } });
  await other.logged(/^its versions cannot be stored/);
  expect(await answers(other, 1)).toEqual({ fine: 1 });
});

test('a folder that someone has worked in is kept, however many uploads follow, and its hidden files stay', async () => {
  const host = await startHost({ plugins: { p: saying('by hand') }, files: { 'plugins/p/.git/HEAD': 'x' } });
  for (const text of ['one', 'two', 'three']) await upload(host, saying(text));
  await host.deploy('p', saying('edited'));
  for (const text of ['four', 'five']) await upload(host, saying(text));
  const kept = readdirSync(host.root.at('plugins')).filter((name) => name.startsWith('.p.kept-'));
  expect(kept.map((name) => readFileSync(host.root.at(`plugins/${name}/index.ts`), 'utf8'))).toEqual([
    saying('by hand'),
    saying('edited'),
  ]);
  expect(readdirSync(host.root.at('plugins/p'))).toEqual(['.git', 'index.ts']);
});

test("every version runs with the operator's present conf, and a rollback skips what was rolled back before", async () => {
  const version = (name) => answering(`'${name} ' + readFile('x')`);
  const host = await startHost({ plugins: { p: version('good') }, files: { 'conf/p/x': 'old' } });
  await upload(host, version('bad'));
  await call(host, `POST ${P}/rollback`);
  await upload(host, version('next'), '?percent=50');
  host.root.write('conf/p/x', 'new');
  await expect.poll(() => answers(host, 2)).toEqual({ 'good new': 1, 'next new': 1 });
  const next = await host.restart();
  expect(await answers(next, 2)).toEqual({ 'good new': 1, 'next new': 1 });
  await call(next, `PUT ${P}/traffic`, { json: { version: 3, percent: 100 } });
  expect(await answers(next, 1)).toEqual({ 'next new': 1 });
  await call(next, `POST ${P}/rollback`);
  expect(await answers(next, 1)).toEqual({ 'good new': 1 });
});

test('an upload gives a plugin back the name that was taken from it', async () => {
  const host = await startHost({ plugins: { p: saying('one') } });
  await call(host, 'DELETE /slpm/v1/p');
  await upload(host, saying('two'));
  expect(await answers(host, 1)).toEqual({ two: 1 });
});
