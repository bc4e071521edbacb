import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, onTestFinished, test } from 'vitest';
import { BIN, slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { answering, Root } from '../support/root.ts';

function scratch(contents) {
  const root = new Root(contents);
  onTestFinished(() => root.remove());
  root.read = (path) => readFileSync(root.at(path), 'utf8');
  root.run = (line, env) => slphost(line.split(' '), { cwd: root.path, env });
  return root;
}

test('help exits with 0, wrong usage with 2, and no host with 3', async () => {
  const root = scratch();
  expect(await root.run('--help')).toMatchObject({ code: 0, stdout: /init.*compile.*deploy.*play.*Exit codes/s });
  expect(await root.run('deploi')).toMatchObject({ code: 2, stderr: /Did you mean deploy/ });
  expect(await root.run('deploy x --percent 200')).toMatchObject({ code: 2, stderr: /from 0 to 100/ });
  expect(await root.run('status --api 127.0.0.1:2')).toMatchObject({
    code: 3,
    stderr: /^slphost: cannot reach a host at/,
  });
});

test('init and new overwrite nothing, and what they make passes check and the editor', async () => {
  const root = scratch({ files: { 'package.json': '{}', 'plugins/echo/index.js': answering(1) } });
  expect((await root.run('init')).stdout).toMatch(
    /kept {2}package.json.*made {2}plugins\/b2bua.*kept {2}plugins\/echo/s,
  );
  expect([root.read('package.json'), readdirSync(root.at('plugins/echo'))]).toEqual(['{}', ['index.js']]);
  expect(root.read('.gitignore')).toContain('data/');
  expect((await root.run('new my-ivr')).code).toBe(0);
  expect(await root.run('new my-ivr')).toMatchObject({ code: 1, stderr: /is there already/ });
  expect(await root.run('new ../x')).toMatchObject({ code: 1, stderr: /a name must be/ });
  expect(await root.run('check')).toMatchObject({ code: 0, stdout: /ok +plugins\/my-ivr/ });

  const { fileNames, options } = ts.parseJsonConfigFileContent(
    JSON.parse(root.read('tsconfig.json')),
    ts.sys,
    root.path,
  );
  expect(fileNames).toContain(root.at('plugins/my-ivr/index.ts'));
  expect(ts.getPreEmitDiagnostics(ts.createProgram(fileNames, options)).map(({ messageText }) => messageText)).toEqual(
    [],
  );
});

test('check names every plugin that is wrong, or the configuration', async () => {
  const root = scratch({
    plugins: { a: 'const = 1', b: '\nthrow new Error("no")', c: answering(1), d: 'export {}', '@x/e': answering(1) },
  });
  const { code, stdout } = await root.run('check --json');
  expect([code, JSON.parse(stdout).findings.map(({ problem }) => problem)]).toEqual([
    1,
    [
      undefined,
      /no tenant/,
      /^cannot build: plugins\/a\/index.ts:1:7/,
      /^cannot load: plugins\/b\/index.ts:2/,
      undefined,
      /must export/,
    ].map((pattern) => pattern && expect.stringMatching(pattern)),
  ]);
  expect(existsSync(root.at('data'))).toBe(false);
  root.write('conf/slphost.yaml', Buffer.from('\ufeff# a\r\nrelm: x\r\n', 'utf16le'));
  expect(await root.run('check')).toMatchObject({ code: 1, stdout: /slphost.yaml:2: unknown key relm/ });
});

test('compile installs a plugin that works into a running host, and copies only the conf that is missing', async () => {
  const host = await startHost({ files: { 'conf/demo/kept.txt': 'mine' } });
  const source = scratch({
    files: {
      'demo/index.ts': `import used from 'used'; ${answering(`used + readFile('kept.txt') + readFile('more/new.txt')`)}`,
      'demo/conf/kept.txt': 'theirs',
      'demo/conf/more/new.txt': '!',
      'demo/node_modules/used/index.js': `module.exports = 'lib ';`,
      'demo/node_modules/unused/index.js': '',
      'demo/.env': 'private',
    },
  });
  const compile = () => source.run(`compile demo/ --json --root ${host.root.path}`);
  expect(JSON.parse((await compile()).stdout)).toEqual({
    plugin: 'plugins/demo',
    copied: ['conf/demo/more/new.txt'],
    kept: ['conf/demo/kept.txt'],
    pinned: false,
  });
  await host.logged(/^loaded$/);
  const alice = await host.connect('alice');
  expect((await alice.ask('demo')).Body).toBe('lib mine!');
  expect(readdirSync(host.root.at('plugins/demo'), { recursive: true }).join()).not.toMatch(/unused|env/);

  source.write('demo/index.ts', 'throw 1');
  expect(await compile()).toMatchObject({ code: 1, stderr: /^slphost: cannot load/ });
  expect(readFileSync(host.root.at('plugins/demo/index.ts'), 'utf8')).toContain('used');
});

test('deploy, status, traffic, rollback, release and logs, with the token of a tenant', async () => {
  const token = 'acme-01234567890123';
  const host = await startHost({ config: withAcme({ token }), shipped: ['echo'] });
  const source = scratch({ files: { 'ivr/index.ts': answering(`(console.log('a\\x1b[2Jb'), 1)`) } });
  const env = { SLPHOST_API: host.urls.api, SLPHOST_TOKEN: token };
  const out = async (line) => (await source.run(line, env)).stdout;
  expect(await source.run('status', { ...env, SLPHOST_TOKEN: '' })).toMatchObject({
    code: 1,
    stderr: /needs a valid token/,
  });
  expect(await out('deploy ivr')).toBe('ivr: version 1 is live\n');

  const follower = spawn(process.execPath, [BIN, 'logs', 'ivr', '-f'], { env: { ...process.env, ...env } });
  onTestFinished(() => follower.kill() && once(follower, 'close'));
  let followed = '';
  follower.stdout.on('data', (text) => (followed += text));
  await expect.poll(() => followed).toMatch(/INFO +loaded/);
  await (await host.connect('alice@acme.test')).ask('ivr');
  await expect.poll(() => followed).toContain('a\\u001b[2Jb');

  source.write('ivr/index.ts', answering(2));
  expect(await out('deploy ivr --percent 10%')).toBe(
    'ivr: version 1 is live, and version 2 gets 10% of new dialogues\n',
  );
  expect(await out('status')).toMatch(/^TENANT.*\nacme +ivr +running +1, 10% to 2 .*\n$/);
  expect(await out('traffic ivr 2 100')).toBe('ivr: version 2 is live\n');
  expect(JSON.parse(await out('rollback ivr --json'))).toMatchObject({ version: 1, pinned: true });
  expect(await out('status ivr')).toMatch(/1, pinned.*\n1 .* upload .* 100%\n2 .* 0%\n$/s);
  expect(await source.run('release ivr', env)).toMatchObject({ code: 1, stderr: /does not allow/ });
  expect(JSON.parse(await out('logs -n 1 --json'))).toMatchObject({ tenant: 'acme' });
  source.write('ivr/index.ts', 'throw 1');
  expect(await source.run('deploy ivr', env)).toMatchObject({ code: 1, stderr: /^slphost: cannot load/ });
});
