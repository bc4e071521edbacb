import { lstat, realpath } from 'node:fs/promises';
import { join, relative, sep } from 'node:path';
import { watch, type FSWatcher } from 'chokidar';
import type { Log } from '../../base/log/log.ts';
import { leavesTenant, subfolders, TREES } from './layout.ts';

/**
 * Reports the file system's events under a root. It watches the root itself, which stays while the folders in it are
 * renamed over. It follows a link that stands for a whole folder. It follows none inside a plugin, since such a link could
 * lead anywhere.
 */
export class Watcher {
  readonly #root: string;
  readonly #log: Log;
  readonly #changed: (path: string) => void;
  /** By the path under the root; the root's own is `''`. */
  readonly #watches = new Map<string, { target: string; watcher: FSWatcher }>();
  #following: Promise<void> = Promise.resolve();
  #isClosed = false;

  constructor(root: string, log: Log, changed: (path: string) => void) {
    this.#root = root;
    this.#log = log;
    this.#changed = changed;
  }

  /** Points the watches at where the links lead now. Call it at the start, and after a folder has changed. */
  follow(): Promise<void> {
    return (this.#following = this.#following
      .catch(() => undefined)
      .then(async () => {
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
    const targets = new Map([['', await realpath(this.#root).catch(() => this.#root)]]);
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
      // chokidar would hold back each deletion for 100 ms, to see whether the file returns. A rebuild sees that too.
      atomic: false,
      ignored: (absolute) =>
        !/^$|^(plugins|conf)(\/|$)/.test(underRoot(absolute)) || /\/\.git(\/|$)/.test(underRoot(absolute)),
    });
    this.#watches.set(path, { target, watcher });
    watcher.on('all', (_event, absolute) => this.#changed(underRoot(absolute)));
    watcher.on('error', (error) =>
      this.#log.warn(`changes are found by polling only, and so some seconds late: ${String(error)}`),
    );
    return new Promise((resolve) => watcher.once('ready', resolve));
  }
}
