/** Puts a plugin's folder in place, so that a host that watches never sees half of it. */
import { chmod, mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';

/** Runs `work` with an empty, hidden folder beside `folder`, which is removed unless it has been installed. */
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

const previousOf = (folder: string): string => join(dirname(folder), `.${basename(folder)}.previous`);

/** What was there is kept as `.<name>.previous`, since it may hold the only copy of someone's edits. */
export async function install(staging: string, folder: string): Promise<void> {
  await rm(previousOf(folder), { recursive: true, force: true });
  await rename(folder, previousOf(folder)).catch((error: unknown) => {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT') throw error;
  });
  await rename(staging, folder);
}

export async function uninstall(folder: string): Promise<void> {
  for (const path of [folder, previousOf(folder)]) await rm(path, { recursive: true, force: true });
}
