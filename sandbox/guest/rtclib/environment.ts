import { runtime } from '../runtime/current-runtime.ts';

/** The tenant's first domain. For the operator's own tenant that is the host's `realm` setting. */
export function realm(): string {
  return runtime().setup.realm;
}

/**
 * Returns a secret that the operator has granted to this plugin.
 *
 * @throws Error if it has been granted none of that name.
 */
export function secret(name: string): string {
  const { secrets } = runtime().setup;
  if (Object.hasOwn(secrets, name)) return secrets[name] as string;
  throw new Error(`secret: the operator has not granted ${name} to this plugin`);
}

/** Completes a path with the host's root: `fullPath('conf/ivr')` may give `/srv/slphost/conf/ivr`. */
export function fullPath(path: string): string {
  return normalise(path.startsWith('/') ? path : `${runtime().setup.root}/${path}`);
}

/**
 * Returns the text of one of this plugin's conf files. For a plugin named `ivr`, `'menu.json'`, `'conf/ivr/menu.json'`
 * and `fullPath('conf/ivr/menu.json')` all name the same file. When the file changes, the plugin is reloaded.
 *
 * @throws Error if the plugin's conf has no such file.
 */
export function readFile(path: string): string {
  const { conf, setup } = runtime();
  const folders = [fullPath(`conf/${setup.slp}`), fullPath(`conf/@${setup.tenant}/${setup.slp}`)];
  const absolute = fullPath(path);
  const folder = folders.find((candidate) => absolute.startsWith(`${candidate}/`));
  const name = folder ? absolute.slice(folder.length + 1) : normalise(path);
  const file = Object.hasOwn(conf, name) ? conf[name] : undefined;
  if (typeof file === 'string') return file;
  throw new Error(`readFile: ${path}: ${file?.error ?? `there is no such file in the conf of ${setup.slp}`}`);
}

/** The paths of this plugin's conf files, in order, as {@link readFile} takes them. */
export function listFiles(): string[] {
  return Object.keys(runtime().conf).sort();
}

function normalise(path: string): string {
  const parts: string[] = [];
  for (const part of path.split('/')) {
    if (part === '..' && parts.length > 0 && parts.at(-1) !== '..') parts.pop();
    else if (part !== '' && part !== '.') parts.push(part);
  }
  return (path.startsWith('/') ? '/' : '') + parts.join('/');
}
