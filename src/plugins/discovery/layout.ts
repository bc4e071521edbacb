/** Where a root keeps each tenant's plugins and their conf. Paths are relative to the root, with `/`. */
import { readdir, realpath, stat } from 'node:fs/promises';
import { join, sep } from 'node:path';
import type { BuildOrder } from '../../../sandbox/bundler/build.ts';
import { isMissing, isTransient } from '../../../sandbox/platform/system-error.ts';
import { DEFAULT_TENANT } from '../../config/schema.ts';

export const TREES = ['plugins', 'conf'] as const;

export function tenantFolder(tree: (typeof TREES)[number], tenant: string): string {
  return tenant === DEFAULT_TENANT ? tree : `${tree}/@${tenant}`;
}

/** The tenant and the plugin that a change at this path concerns. A part that is missing stands for all of them. */
export function concerned(path: string): { tenant?: string; name?: string } {
  const [, second, third] = path.split('/');
  if (second === undefined) return {};
  return second.startsWith('@') ? { tenant: second.slice(1), name: third } : { tenant: DEFAULT_TENANT, name: second };
}

export async function isFolder(path: string): Promise<boolean> {
  return (await stat(path).catch(() => undefined))?.isDirectory() ?? false;
}

/** Whether there is certainly no folder at the path. A disk that fails or refuses has not said that. */
export function isGone(path: string): Promise<boolean> {
  return stat(path).then((stats) => !stats.isDirectory(), isMissing);
}

/**
 * The folders in a folder, and the links to folders. Hidden ones are for staging, and are left out. Rejects only if the
 * machine cannot list the folder just now.
 */
export async function subfolders(path: string): Promise<string[]> {
  const entries = await readdir(path, { withFileTypes: true }).catch((error: unknown) => {
    if (isTransient(error)) throw error;
    return [];
  });
  const names: string[] = [];
  for (const entry of entries) {
    if (entry.name.startsWith('.') || entry.name === 'node_modules') continue;
    if (entry.isDirectory() || (entry.isSymbolicLink() && (await isFolder(join(path, entry.name)))))
      names.push(entry.name);
  }
  return names.sort();
}

/**
 * Whether the path is a link that leads out of the tenant's folder that it is in. Whoever may write there must not be
 * able to point it at another tenant's files, or at the operator's.
 */
export async function leavesTenant(root: string, path: string): Promise<boolean> {
  const [, folder] = /^(\w+\/@[^/]+)\/./.exec(path) ?? [];
  if (folder === undefined) return false;
  const [fence, target] = await Promise.all(
    [folder, path].map((each) => realpath(join(root, each)).catch(() => undefined)),
  );
  return target !== undefined && !target.startsWith(`${fence}${sep}`);
}

export function buildOrder(root: string, tenant: string, name: string, limits: BuildOrder['limits']): BuildOrder {
  const { sourceSize, sourceFiles, buildTime } = limits;
  const label = `${tenantFolder('plugins', tenant)}/${name}`;
  return {
    folder: join(root, label),
    confFolder: join(root, tenantFolder('conf', tenant), name),
    label,
    isTrusted: tenant === DEFAULT_TENANT,
    limits: { sourceSize, sourceFiles, buildTime },
  };
}
