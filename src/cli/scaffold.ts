/** `init` and `new`. Neither overwrites anything. */
import { existsSync } from 'node:fs';
import { mkdir, readdir, readFile, rm, symlink } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { join, relative, resolve } from 'node:path';
import { PACKAGE_ROOT } from '../../sandbox/platform/built.ts';
import { OperatorError } from '../base/operator-error.ts';
import { CONFIG_FILE } from '../config/file.ts';
import { DEFAULT_TENANT } from '../config/schema.ts';
import { subfolders, tenantFolder } from '../plugins/discovery/layout.ts';
import { writeNew } from './files.ts';
import { print } from './output.ts';
import { checkedName } from './source.ts';

/** The files of one of the package's folders, by their paths in it. */
async function packaged(folder: string): Promise<[path: string, text: string][]> {
  const base = join(PACKAGE_ROOT, folder);
  const entries = await readdir(base, { recursive: true, withFileTypes: true });
  const paths = entries.flatMap((entry) => (entry.isFile() ? join(entry.parentPath, entry.name) : []));
  return Promise.all(paths.sort().map(async (path) => [relative(base, path), await readFile(path, 'utf8')]));
}

export async function init(folder: string | undefined, options: { root: string }): Promise<void> {
  const root = resolve(folder ?? options.root);
  const put = async (path: string, text: string): Promise<void> =>
    print(`${(await writeNew(join(root, path), text)) ? 'made' : 'kept'}  ${path}`);

  await put(CONFIG_FILE, await readFile(join(PACKAGE_ROOT, CONFIG_FILE), 'utf8'));
  // The templates have other names: npm leaves a `.gitignore` out of a package, and tools would take the other files
  // for the package's own.
  for (const [path, text] of await packaged('templates/root'))
    await put(path.replace(/^_/, '').replace(/^git/, '.git'), text);
  for (const name of await subfolders(join(PACKAGE_ROOT, 'plugins'))) {
    const target = join(root, 'plugins', name);
    const isThere = existsSync(target);
    if (!isThere)
      for (const [path, text] of await packaged(`plugins/${name}`)) await writeNew(join(target, path), text);
    print(`${isThere ? 'kept' : 'made'}  plugins/${name}`);
  }
  if (await linkPackage(root)) print('made  node_modules/slphost, a link to this installation for types and tests');
  print(`\nNext: ${folder === undefined ? '' : `cd ${folder} && `}slphost serve`);
}

/** Links slphost into a root that has not installed it, so that an editor and tests can resolve the package. */
async function linkPackage(root: string): Promise<boolean> {
  try {
    createRequire(join(root, 'package.json')).resolve('slphost/package.json');
    return false;
  } catch {
    const link = join(root, 'node_modules/slphost');
    await mkdir(join(root, 'node_modules'), { recursive: true });
    // Remove a dangling link to an installation that no longer exists.
    await rm(link, { force: true });
    await symlink(PACKAGE_ROOT, link);
    return true;
  }
}

export async function newPlugin(name: string, options: { root: string; tenant?: string; dir?: string }): Promise<void> {
  const parent =
    options.dir ?? join(options.root, tenantFolder('plugins', checkedName(options.tenant ?? DEFAULT_TENANT)));
  const folder = join(parent, checkedName(name));
  if (existsSync(folder)) throw new OperatorError(`${folder} is there already`);
  for (const [path, text] of await packaged('templates/plugin')) {
    await writeNew(join(folder, path), text.replaceAll('PLUGIN', name));
    print(`made  ${join(folder, path)}`);
  }
  await linkPackage(resolve(options.root));
  print(`\nTest it: node --test ${join(folder, 'index.test.mjs')}`);
}
