/** Finds a root's configuration file, and the files that were meant to be it. */
import { lstat, readdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { describeError, isMissing } from '../../sandbox/platform/system-error.ts';
import { readTextFile } from '../../sandbox/platform/text.ts';
import { OperatorError } from '../base/operator-error.ts';

export const CONFIG_FILE = 'conf/slphost.yaml';
const MAX_FILE_MIB = 4;

const LIKELY_FOLDERS = ['conf', '.', 'config', 'etc'];
const LIKELY_NAME = /^(slphost|slp-?host|sphost)\.(ya?ml|json|toml|conf)(\.txt|\.ya?ml)?\s*$/i;

/** The file's text, or `undefined` if the root has no configuration under any likely name. */
export async function readConfigFile(root: string): Promise<string | undefined> {
  const path = join(root, CONFIG_FILE);
  if (!(await stat(root).catch(() => undefined))?.isDirectory())
    throw new OperatorError(`the root ${root} is not a folder`);
  try {
    return await readTextFile(path, MAX_FILE_MIB);
  } catch (error) {
    if (!isMissing(error)) throw new OperatorError(`${path}: ${describeError(error)}`);
  }
  for (const each of [path, dirname(path)])
    if (await isBrokenLink(each)) throw new OperatorError(`${each} is a link to something that is not there`);
  const [misnamed] = await misnamedFiles(root);
  if (misnamed === undefined) return undefined;
  throw new OperatorError(`${join(root, misnamed)} is not read: the configuration must be ${path}`);
}

/** The files under a root that look like its configuration, and are not. */
export async function misnamedFiles(root: string): Promise<string[]> {
  const found: string[] = [];
  for (const folder of LIKELY_FOLDERS) {
    const names = await readdir(join(root, folder)).catch(() => []);
    const isLikely = (name: string): boolean =>
      LIKELY_NAME.test(name) || (folder === 'conf' && /^config\.ya?ml$/.test(name));
    found.push(...names.filter(isLikely).map((name) => join(folder, name)));
  }
  return found.filter((path) => path !== CONFIG_FILE);
}

async function isBrokenLink(path: string): Promise<boolean> {
  const [link, target] = await Promise.allSettled([lstat(path), stat(path)]);
  return link.status === 'fulfilled' && target.status === 'rejected';
}
