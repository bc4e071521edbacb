/** Puts a plugin's folder in place by renaming, so that a watching host never sees a half-written folder. */
import { chmod, lstat, mkdir, mkdtemp, readdir, rename, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';

/** The kernel stamps files from a clock that moves every 10 ms at the slowest. */
const FILE_CLOCK_TICK_MS = 12;

/**
 * Runs `work` with an empty, hidden staging folder beside `folder`. The staging folder is removed unless `work`
 * installs it.
 */
export async function withStaging<Result>(folder: string, work: (staging: string) => Promise<Result>): Promise<Result> {
  await mkdir(dirname(folder), { recursive: true });
  const staging = await mkdtemp(join(dirname(folder), `.${basename(folder)}.new-`));
  try {
    await chmod(staging, 0o755);
    return await work(staging);
  } finally {
    await rm(staging, { recursive: true, force: true });
  }
}

const beside = (folder: string, suffix: string): string => join(dirname(folder), `.${basename(folder)}.${suffix}`);

const keptNow = (): string => `kept-${new Date().toISOString().replace(/\W/g, '')}`;

/**
 * Replaces `folder` with `staging`. A folder that has changed since the last install may be the only copy of someone's
 * work, so it is kept as `.<name>.kept-<time>`. Hidden files, such as `.git`, move to the new folder.
 */
export async function install(staging: string, folder: string): Promise<void> {
  // Wait until the new files are older than the marker file will be, so that a file as new as the marker is an edit.
  await sleep(FILE_CLOCK_TICK_MS);
  const old = await lstat(folder).catch(() => undefined);
  const isOurs = old?.isDirectory() && !(await changedSince(folder, beside(folder, 'installed')));
  const aside = beside(folder, isOurs ? 'replaced' : keptNow());
  if (isOurs) await rm(aside, { recursive: true, force: true });
  if (old) await rename(folder, aside);
  await rename(staging, folder);
  for (const name of old?.isDirectory() ? await readdir(aside) : [])
    if (name.startsWith('.')) await rename(join(aside, name), join(folder, name));
  if (isOurs) await rm(aside, { recursive: true });
  // Remove the marker file first: whoever may write here could have replaced it with a link.
  await rm(beside(folder, 'installed'), { force: true });
  await writeFile(beside(folder, 'installed'), '', { flag: 'wx' });
}

async function changedSince(folder: string, mark: string): Promise<boolean> {
  const since = (await lstat(mark).catch(() => undefined))?.ctimeMs ?? -Infinity;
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

/** With `keepsEdits`, a folder that has changed since the last install is kept, as by {@link install}. */
export async function uninstall(folder: string, keepsEdits: boolean): Promise<void> {
  if (keepsEdits && (await changedSince(folder, beside(folder, 'installed'))))
    await rename(folder, beside(folder, keptNow()));
  for (const path of [folder, beside(folder, 'installed')]) await rm(path, { recursive: true, force: true });
}
