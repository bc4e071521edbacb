import { statSync } from 'node:fs';
import { basename, resolve } from 'node:path';
import { Bundler } from '../../sandbox/bundler/bundler.ts';
import { Allowance, BuildError, Folder } from '../../sandbox/bundler/folder.ts';
import { OperatorError } from '../base/operator-error.ts';
import { NAME, NAME_RULE } from '../config/units.ts';

/** The highest limits that any host can be given. The receiving host enforces its own limits. */
const LIMITS = { sourceSize: 128 * 2 ** 20, sourceFiles: 100_000, buildTime: 60_000 };

export function checkedName(name: string): string {
  if (NAME.test(name)) return name;
  throw new OperatorError(`${JSON.stringify(name)} will not do: a name must be ${NAME_RULE}`);
}

export function nameOf(folder: string): string {
  if (!statSync(folder, { throwIfNoEntry: false })?.isDirectory())
    throw new OperatorError(`${folder} is not a folder; give the one that holds the plugin's index.ts`);
  return checkedName(basename(resolve(folder)));
}

/**
 * A plugin's files, by path. Hidden files are left out, and so are files in `node_modules` that the build does not
 * read.
 */
export async function readSource(path: string): Promise<{ files: Map<string, Buffer>; codeHash: string }> {
  const bundler = new Bundler();
  const order = {
    folder: resolve(path),
    confFolder: undefined,
    label: path.replace(/\/+$/, ''),
    isTrusted: true,
    limits: LIMITS,
  };
  const build = await bundler.build('', order).finally(() => bundler.close());
  if ('error' in build) throw new OperatorError(`cannot build: ${build.error}`);
  try {
    const folder = Folder.open(order.folder, new Allowance(LIMITS), false);
    const own = folder?.files('', (name) => name !== 'node_modules') ?? [];
    const paths = new Set([...own, ...build.files.filter((each) => !each.startsWith('.'))]);
    const files = new Map([...paths].map((each) => [each, folder?.read(each) ?? Buffer.alloc(0)]));
    return { files, codeHash: build.codeHash };
  } catch (error) {
    throw error instanceof BuildError ? new OperatorError(`${path}: ${error.message}`) : error;
  }
}
