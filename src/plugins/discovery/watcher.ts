import { lstat, realpath } from 'node:fs/promises';
import { join, relative, sep } from 'node:path';
import { watch, type FSWatcher } from 'chokidar';
import type { Log } from '../../base/log/log.ts';
import { leavesTenant, subfolders, TREES } from './layout.ts';

const POLL_MS = 100;

/**
 * Says where under a root something may have changed. It watches the root itself, which stays while the folders in it
 * are renamed over. It follows the links that stand for a whole folder, and none inside a plugin, which could lead anywhere.
 */
export class Watcher {
  readonly #root: string;
  readonly #poll: boolean;
  readonly #log: Log;
  readonly #changed: (path: string) => void;
  /** By the path under the root; the root's own is `''`. */
  readonly #watches = new Map<string, { target: string; watcher: FSWatcher }>();
  #following: Promise<void> = Promise.resolve();
  #isClosed = false;

  constructor(root: string, poll: boolean, log: Log, changed: (path: string) => void) {
    this.#root = root;
    this.#poll = poll;
    this.#log = log;
    this.#changed = changed;
  }

  /** Brings the watches in line with the links as they are now. Call it at the start, and after a folder changes. */
  follow(): Promise<void> {
    return (this.#following = this.#following.then(async () => {
      const targets = this.#isClosed ? new Map<string, string>() : await this.#targets();
      for (const [path, { target, watcher }] of this.#watches) {
        if (targets.get(path) === target) continue;
        this.#watches.delete(path);
        await watcher.close();
      }
      await Promise.all(
        [...targets].filter(([path]) => !this.#watches.has(path)).map(([path, target]) => this.#watch(path, target)),
      );
    }));
  }

  close(): Promise<void> {
    this.#isClosed = true;
    return this.follow();
  }

  async #targets(): Promise<Map<string, string>> {
    const paths: string[] = [...TREES];
    for (const path of paths) {
      if (!/^\w+(\/@[^/]+)?$/.test(path)) continue;
      paths.push(...(await subfolders(join(this.#root, path))).map((name) => `${path}/${name}`));
    }
    const targets = new Map([['', this.#root]]);
    await Promise.allSettled(
      paths.map(async (path) => {
        const absolute = join(this.#root, path);
        if ((await lstat(absolute)).isSymbolicLink() && !(await leavesTenant(this.#root, path)))
          targets.set(path, await realpath(absolute));
      }),
    );
    return targets;
  }

  #watch(path: string, target: string): Promise<void> {
    const underRoot = (absolute: string): string =>
      [path, ...relative(target, absolute).split(sep)].filter(Boolean).join('/');
    const watcher = watch(target, {
      ignoreInitial: true,
      followSymlinks: false,
      // It would hold back each deletion for 100 ms, to see whether the file returns. A rebuild sees that too.
      atomic: false,
      ignored: (absolute) =>
        !/^$|^(plugins|conf)(\/|$)/.test(underRoot(absolute)) || /\/\.git(\/|$)/.test(underRoot(absolute)),
      ...(this.#poll && { backend: 'polling', pollingInterval: POLL_MS }),
    });
    this.#watches.set(path, { target, watcher });
    watcher.on('all', (_event, absolute) => this.#changed(underRoot(absolute)));
    watcher.on('error', (error) =>
      this.#log.warn(`changes may go unnoticed; reload.poll avoids this: ${String(error)}`),
    );
    return new Promise((resolve) => watcher.once('ready', resolve));
  }
}
