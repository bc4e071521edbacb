import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { ESLint } from 'eslint';
import { expect, onTestFinished, test } from 'vitest';
import { PROJECT, Root } from '../support/root.ts';

/** Runs dependency-cruiser, with the project's rules, on a tree of these files. Returns the rules that they break. */
async function brokenRules(files) {
  const rules = readFileSync(join(PROJECT, '.dependency-cruiser.js'));
  const root = new Root({ files: { ...files, '.dependency-cruiser.mjs': rules } });
  onTestFinished(() => root.remove());
  const command = [join(PROJECT, 'node_modules/.bin/depcruise'), 'src'];
  const output = await new Promise((resolve) =>
    execFile(process.execPath, command, { cwd: root.path }, (_error, stdout) => resolve(stdout)),
  );
  return [...output.matchAll(/([\w-]+): src\/(\w+)/g)].map(([, rule, folder]) => `${folder} ${rule}`).sort();
}

test('lint refuses an import from a higher layer, even of a type, and a folder that has no layer', async () => {
  expect(
    await brokenRules({
      'src/base/low.ts': 'export type Low = 1;',
      'src/routing/high.ts': `import type { Low } from '../base/low.ts'; export type High = Low;`,
      'src/tenants/wrong.ts': `import type { High } from '../routing/high.ts'; export type Wrong = High;`,
      'src/misc/stray.ts': `import '../base/low.ts';`,
    }),
  ).toEqual(['misc src-folder-has-no-layer', 'tenants src-imports-run-one-way']);
});

test.each(['src/host.ts', 'src/dialogue/stack.ts', 'src/sdk/client/call.ts'])(
  'lint keeps isolated-vm and guest code out of %s',
  async (file) => {
    const { rules } = await new ESLint({ cwd: PROJECT }).calculateConfigForFile(file);
    const isBanned = (name) => rules['no-restricted-imports'][1].patterns.some(({ regex }) => RegExp(regex).test(name));
    expect(['isolated-vm', '../../sandbox/guest/main.ts', './link.ts'].map(isBanned)).toEqual([true, true, false]);
  },
);
