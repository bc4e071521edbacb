/** Puts a plugin's folder in place by renaming, so that a watching host never sees a half-written folder. */
import { chmod, lstat, mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { sync } from '../../base/durable.ts';

/** The kernel stamps files from a clock that moves every 10 ms at the slowest. */
const FILE_CLOCK_TICK_MS = 12;
/** A staging folder of this age was left by a crash. A younger one may belong to a `slphost compile` that is running. */
const STALE_STAGING_MS = 3_600_000;
/** Half of Node's thread pool. */
const SYNCS_AT_ONCE = 2;

const beside = (folder: string, suffix: string): string => join(dirname(folder), `.${basename(folder)}.${suffix}`);

const keptNow = (): string => `kept-${new Date().toISOString().replace(/\W/g, '')}`;

const statsOf = (path: string) => lstat(path).catch(() => undefined);

/** For what is only left over. A failure to remove it must not fail the change that has been made. */
const discard = (path: string): Promise<void> => rm(path, { recursive: true, force: true }).catch(() => undefined);

/**
 * Runs `work` with an empty, hidden staging folder beside `folder`. The staging folder is removed unless `work`
 * installs it.
 */
export async function withStaging<Result>(folder: string, work: (staging: string) => Promise<Result>): Promise<Result> {
  await mkdir(dirname(folder), { recursive: true });
  const staging = await mkdtemp(beside(folder, 'new-'));
  try {
    await chmod(staging, 0o755);
    return await work(staging);
  } finally {
    await discard(staging);
  }
}

/**
 * Replaces `folder` with `staging`, or rejects and leaves `folder` as it was. A folder that has changed since the last
 * install may be the only copy of someone's work, so it is kept as `.<name>.kept-<time>`. Hidden files, such as `.git`,
 * move to the new folder.
 */
export async function install(staging: string, folder: string): Promise<void> {
  // The wait makes the new files older than the marker file will be, so that a file as new as the marker is an edit.
  await Promise.all([syncTree(staging), sleep(FILE_CLOCK_TICK_MS)]);
  await recover(folder);
  const old = await statsOf(folder);
  const isOurs = old?.isDirectory() === true && !(await changedSince(folder, beside(folder, 'installed')));
  const replaced = beside(folder, 'replaced');
  if (old) await rename(folder, replaced);
  try {
    await renameDurably(staging, folder);
  } catch (error) {
    if (old) await rename(replaced, folder);
    throw error;
  }
  // If a step fails here, the old folder stays, and the next install or start keeps it.
  await tidyUp(folder, old?.isDirectory() ? await readdir(replaced).catch(() => undefined) : [], isOurs).catch(
    () => undefined,
  );
}

async function tidyUp(folder: string, oldNames: string[] | undefined, isOurs: boolean): Promise<void> {
  const replaced = beside(folder, 'replaced');
  for (const name of oldNames ?? []) if (name.startsWith('.')) await rename(join(replaced, name), join(folder, name));
  await (isOurs && oldNames ? discard(replaced) : recover(folder));
  // Remove the marker file first: whoever may write here could have replaced it with a link.
  await rm(beside(folder, 'installed'), { force: true });
  await writeFile(beside(folder, 'installed'), '', { flag: 'wx' });
}

/** With `keepsEdits`, a folder that has changed since the last install is kept, as by {@link install}. */
export async function uninstall(folder: string, keepsEdits: boolean): Promise<void> {
  await recover(folder);
  if (await statsOf(folder)) {
    const isKept = keepsEdits && (await changedSince(folder, beside(folder, 'installed')));
    await discard(beside(folder, 'deleted'));
    await renameDurably(folder, beside(folder, isKept ? keptNow() : 'deleted'));
  }
  for (const suffix of ['deleted', 'installed']) await discard(beside(folder, suffix));
}

/** Finishes what a crash has interrupted in a folder of plugins. Call it before the plugins are looked for. */
export async function recoverInstalls(parent: string): Promise<void> {
  for (const entry of await readdir(parent).catch(() => [])) {
    const [, name = '', suffix] = /^\.([\w-]+)\.(replaced|deleted|new-\w{6})$/.exec(entry) ?? [];
    const age = async (): Promise<number> => Date.now() - ((await statsOf(join(parent, entry)))?.mtimeMs ?? 0);
    if (suffix === 'replaced') await recover(join(parent, name)).catch(() => undefined);
    else if (suffix === 'deleted' || (suffix && (await age()) > STALE_STAGING_MS)) await discard(join(parent, entry));
  }
}

/** A folder that an install has moved aside goes back if nothing has taken its place. Otherwise it is kept. */
async function recover(folder: string): Promise<void> {
  const replaced = beside(folder, 'replaced');
  if (await statsOf(replaced)) await rename(replaced, (await statsOf(folder)) ? beside(folder, keptNow()) : folder);
}

async function renameDurably(from: string, to: string): Promise<void> {
  await rename(from, to);
  try {
    await sync(dirname(to));
  } catch (error) {
    await rename(to, from);
    throw error;
  }
}

async function syncTree(folder: string): Promise<void> {
  const paths = ['', ...(await readdir(folder, { recursive: true }))].values();
  const syncRest = async (): Promise<void> => {
    for (const path of paths) await sync(join(folder, path));
  };
  await Promise.all(Array.from({ length: SYNCS_AT_ONCE }, syncRest));
}

async function changedSince(folder: string, mark: string): Promise<boolean> {
  const since = (await statsOf(mark))?.ctimeMs ?? -Infinity;
  const isChanged = async (path: string): Promise<boolean> => {
    for (const name of await readdir(path)) {
      if (path === folder && name.startsWith('.')) continue;
      const stats = await lstat(join(path, name));
      if (stats.ctimeMs >= since || (stats.isDirectory() && (await isChanged(join(path, name))))) return true;
    }
    return false;
  };
  return isChanged(folder);
}
