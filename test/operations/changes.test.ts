import { linkSync, statSync, symlinkSync, utimesSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { Bundler } from '../../sandbox/bundler/bundler.ts';
import { buildOrder } from '../../src/plugins/discovery/layout.ts';
import { upload } from '../support/archive.ts';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { answering, Root } from '../support/root.ts';
import { relink, saying, SOURCE, untilSays } from './scene.ts';

const READER = answering(`readFile('a')`);

/** Publishes files in a folder as Kubernetes does: each top-level name is a link through `..data`. */
function publish(root, volume, generation, files) {
  for (const [path, text] of Object.entries(files)) root.write(`${volume}/..${generation}/${path}`, text);
  relink(`..${generation}`, root.at(`${volume}/..data`));
  for (const name of generation === 1 ? Object.keys(files).map((path) => path.split('/')[0]) : [])
    symlinkSync(`..data/${name}`, root.at(`${volume}/${name}`));
  root.remove(`${volume}/..${generation - 1}`);
}

describe.each([false, true])('with reload.poll %s', (poll) => {
  const config = withAcme({}, { reload: { poll } });

  test.each([
    ['plugins', (text) => ({ 'p/index.ts': saying(text) })],
    ['plugins/p', (text) => ({ 'index.ts': saying(text) })],
    ['conf', (text) => ({ 'p/a': text })],
    ['conf/p', (text) => ({ a: text })],
    ['elsewhere', (text) => ({ 'p/index.ts': saying(text) })],
  ])('a volume at %s is followed through its swaps', async (volume, filesOf) => {
    const root = new Root({ plugins: volume.startsWith('conf') ? { p: READER } : {}, files: { 'plugins/.keep': '' } });
    publish(root, volume, 1, filesOf('text 1'));
    if (volume === 'elsewhere') symlinkSync('../elsewhere/p', root.at('plugins/p'));
    const host = await startHost({ root, config });
    for (const generation of [2, 3]) {
      await untilSays(host, `text ${generation - 1}`);
      publish(root, volume, generation, filesOf(`text ${generation}`));
    }
    await untilSays(host, 'text 3');
  });

  test('a change is found that has no event, and keeps the size and the time of its file', async () => {
    const host = await startHost({ config, plugins: { p: saying(1) } });
    const { atime, mtime } = statSync(host.root.at(SOURCE));
    linkSync(host.root.at(SOURCE), host.root.at('outside'));
    host.root.write('outside', saying(2));
    utimesSync(host.root.at('outside'), atime, mtime);
    await untilSays(host, 2);
  });

  test('a link that led nowhere is followed once it does', async () => {
    const root = new Root({ files: { 'plugins/.keep': '' } });
    symlinkSync('../later', root.at('plugins/p'));
    const host = await startHost({ root, config });
    root.write('later/index.ts', saying(1));
    await untilSays(host, 1);
  });

  test('a missing import is noticed when it comes, and so is an edit of what was uploaded', async () => {
    const host = await startHost({ config, plugins: { p: `import n from './a/n.json'; ${answering('n')}` } });
    host.root.write('plugins/p/a/n.json', '1');
    await untilSays(host, 1);
    await upload(host, saying(2));
    host.root.write(SOURCE, saying(3));
    await untilSays(host, 3);
  });
});

test('only the files that a build has looked for are polled', async () => {
  const unused = Array.from({ length: 500 }, (_, n) => [`plugins/p/node_modules/m${n % 50}/f${n}.js`, '']);
  const root = new Root({ plugins: { p: saying(1) }, files: Object.fromEntries(unused) });
  const bundler = new Bundler();
  const limits = { sourceSize: 2 ** 20, sourceFiles: 100, buildTime: 60_000 };
  const { inputs } = await bundler.build('default', buildOrder(root.path, 'default', 'p', limits));
  await bundler.close();
  root.remove();
  expect(inputs.entries).toContain(root.at(SOURCE));
  expect(inputs.entries.split('\0').length).toBeLessThan(10);
});
