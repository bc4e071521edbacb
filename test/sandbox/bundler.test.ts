import { execFileSync } from 'node:child_process';
import { symlinkSync } from 'node:fs';
import { runInNewContext } from 'node:vm';
import { describe, expect, onTestFinished, test } from 'vitest';
import build from '../../sandbox/bundler/build.ts';
import { Root } from '../support/root.ts';

const LIMITS = { sourceSize: 100_000, sourceFiles: 50, buildTime: 30_000 };

/** Builds `plugins/p`, beside a secret that it must never see. */
async function built(files, { links = {}, limits = {}, prepare } = {}) {
  const root = new Root({
    files: { 'secret.json': '"TOP SECRET"', 'plugins/node_modules/up/index.js': 'export default "TOP SECRET"' },
  });
  onTestFinished(() => root.remove());
  for (const [path, content] of Object.entries(files)) {
    root.write(`plugins/p/${path}`, typeof content === 'string' ? content.replaceAll('ROOT', root.path) : content);
  }
  for (const [path, target] of Object.entries(links))
    symlinkSync(target.replace('ROOT', root.path), root.at(`plugins/p/${path}`));
  prepare?.(root);
  const result = await build({
    folder: root.at('plugins/p'),
    confFolder: root.at('conf/p'),
    label: 'plugins/p',
    limits: { ...LIMITS, ...limits },
  });
  const script = Buffer.from(result.script ?? []).toString();
  expect(`${script} ${result.defaults} ${result.conf} ${result.error}`).not.toContain('TOP SECRET');
  const module = { exports: {} };
  const value = () => (
    runInNewContext(JSON.parse(script).code, { __slphostDefine: (factory) => factory(module, module.exports) }),
    module.exports.value
  );
  return { ...result, value };
}

test('a plugin is several files, with its own node_modules', async () => {
  const { value, error } = await built({
    'index.ts': `import { a } from './lib/a.js'; import b from './b'; import data from './data.json'; import old from 'old'; import { modern } from '@scope/modern/sub';
      export const value = [a, b, data.n, old, modern];`,
    'lib/a.ts': `enum E { One = 1 } export const a: number = E.One;`,
    'b/index.js': `export default 2;`,
    'data.json': '{ "n": 3 }',
    'node_modules/old/package.json':
      '{ "main": "lib/main", "browser": { "fs": false }, "scripts": { "install": "exit 1" } }',
    'node_modules/old/lib/main.js': `require('fs'); try { require('crypto'); } catch {} module.exports = require('inner') + (process.env.NODE_ENV === 'production');`,
    'node_modules/old/node_modules/inner/index.js': 'module.exports = 3;',
    'node_modules/@scope/modern/package.json':
      '{ "exports": { "./sub": { "node": "./no.js", "import": "./yes.mjs" } } }',
    'node_modules/@scope/modern/yes.mjs': 'export const modern = 5;',
    'tsconfig.json': '{ "extends": "../../secret.json", not even json',
  });
  expect(error).toBeUndefined();
  expect(value()).toEqual([1, 2, 3, 4, 5]);
});

test.each([
  ['CommonJS', { 'index.js': `exports.value = 'é';` }],
  ['a BOM and CRLF', { 'index.ts': `\ufeff// note\r\nexport const value = 'é';\r\n` }],
  ['UTF-16', { 'index.ts': Buffer.from(`\ufeffexport const value = 'é';`, 'utf16le') }],
  ['big-endian UTF-16 with no mark', { 'index.ts': Buffer.from(`export const value = 'é';`, 'utf16le').swap16() }],
])('%s', async (_, files) => {
  expect((await built(files)).value()).toBe('é');
});

test('a link within the folder is followed', async () => {
  const { value } = await built(
    { 'index.ts': `export { value } from './alias/x.ts';`, 'real/x.ts': 'export const value = 1;' },
    { links: { alias: 'real' } },
  );
  expect(value()).toBe(1);
});

test.each([
  [{ 'index.ts': `import './b.ts';`, 'b.ts': `\nconst é = ;` }, /^plugins\/p\/b.ts:2:11: Unexpected ";"$/],
  [{ 'index.ts': `\n\nimport fs from 'node:fs'; fs();` }, /^plugins\/p\/index.ts:3:16: "node:fs" is part of Node/],
  [{ 'index.ts': `require(a);\n const = 1;` }, /^plugins\/p\/index.ts:2:8: Expected identifier/],
  [{ 'index.ts': `import 'absent';` }, /index.ts:1:8: cannot find "absent"/],
  [{ 'index.ts': `import 'slphost/nothing';` }, /a plugin can import slphost\/rtclib/],
  [{ 'index.ts': `await 1; export {};` }, /index.ts:1:1: a plugin cannot await at its top level/],
  [{ 'index.ts': `import './a.node';`, 'a.node': '' }, /only TypeScript, JavaScript and JSON/],
  [{ 'index.ts': Buffer.from('\n// é', 'latin1') }, /index.ts: line 2 is not UTF-8/],
  [{ 'main.ts': '' }, /^plugins\/p has no index.ts or index.js$/],
])('a mistake names its place and cause: %#', async (files, error) => {
  expect((await built(files)).error).toMatch(error);
});

describe('nothing outside the folder is read', () => {
  test.each(['../../secret.json', 'ROOT/secret.json', 'up', '../node_modules/up/index.js', 'file://ROOT/secret.json'])(
    'import %s',
    async (path) => {
      expect((await built({ 'index.ts': `export { default } from '${path}';` })).error).toContain('cannot find');
    },
  );

  test.each([
    ['link.json', '../../secret.json', './link.json'],
    ['link', 'ROOT', './link/secret.json'],
  ])('through a link %s', async (link, target, path) => {
    const { error } = await built({ 'index.ts': `export { default } from '${path}';` }, { links: { [link]: target } });
    expect(error).toContain(`${link} is a link that leaves the folder`);
  });

  test("a package's main", async () => {
    const files = {
      'index.ts': `export { default } from 'a';`,
      'node_modules/a/package.json': '{ "main": "../../../../secret.json" }',
    };
    expect((await built(files)).error).toContain('cannot find');
  });

  test.each([
    'import(`UP/${name}.json`)',
    'import /* note */ ("UP/" + name + ".json")',
    'require("UP/" + name + ".json")',
    'requ\\u0069re("UP/" + name + ".json")',
    '(require as any)(name ? `UP/${name}.json` : "./index.ts" + name)',
    'module.require("UP/" + name + ".json")',
  ])('a computed import is left to fail when it runs: %s', async (expression) => {
    const source = `\n\nexports.value = (name) => ${expression.replace('UP', `${'../'.repeat(30)}ROOT`)};`;
    const { error, script } = await built({ 'index.ts': source });
    expect(error).toBeUndefined();
    expect(JSON.parse(JSON.parse(Buffer.from(script)).sourceMap).sources).toEqual(['plugins/p/index.ts']);
  });

  test('a source map comment', async () => {
    const map = JSON.stringify({ version: 3, sources: ['TOP SECRET'], names: [], mappings: 'AAAA' });
    const { value } = await built(
      { 'index.js': 'exports.value = 1;\n//# sourceMappingURL=file://ROOT/secret.map' },
      { prepare: (root) => root.write('secret.map', map) },
    );
    expect(value()).toBe(1);
  });

  test('a link in its conf, a loop of links, or a pipe', async () => {
    const { defaults: conf } = await built(
      { 'index.ts': '', 'conf/a': 'a' },
      {
        links: { 'conf/out': 'ROOT/secret.json', 'conf/loop': 'loop' },
        prepare: (root) => execFileSync('mkfifo', [root.at('plugins/p/conf/pipe')]),
      },
    );
    expect(JSON.parse(conf)).toEqual({ a: 'a' });
  });
});

test('a build has limits on its size, its files and its time', async () => {
  expect((await built({ 'index.ts': ' '.repeat(100_000) })).error).toBeUndefined();
  expect(await built({ 'index.ts': ' '.repeat(100_001) })).toMatchObject({
    limit: 'sourceSize',
    error: expect.stringContaining('limits.sourceSize'),
  });
  const many = Object.fromEntries(Array.from({ length: 50 }, (_, n) => [`conf/${n}`, '']));
  expect(await built({ 'index.ts': '', ...many })).toMatchObject({ limit: 'sourceFiles' });
  const slow = { 'index.ts': 'var a = [1, 2, 3].map((n) => n);\n'.repeat(200_000) };
  expect(await built(slow, { limits: { buildTime: 1, sourceSize: 1e8 } })).toMatchObject({ limit: 'buildTime' });
  expect((await built({ 'index.ts': 'export const value = 1;' })).value()).toBe(1);
});
