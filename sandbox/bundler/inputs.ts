/**
 * What a build has looked at, so that the host can later tell whether a build would come out otherwise. Only these paths
 * are polled: a file that no build reads costs nothing.
 */
import { hash } from 'node:crypto';
import { lstatSync, readdirSync, statSync, type Stats } from 'node:fs';
import { codeOf } from '../platform/system-error.ts';

/** Further paths of one build are not polled. */
const MAX_PATHS = 50_000;
/** The kernel stamps files from a clock that moves every 10 ms at the slowest. Some file systems keep only seconds. */
const FINE_TICK_MS = 10;
const COARSE_TICK_MS = 2000;

export interface Inputs {
  /** One entry for each path, separated by NUL. An entry is a {@link Look} and then the absolute path. */
  entries: string;
  /** A hash of what each look has found. */
  stamp: string;
}

export const Look = {
  /** The identity, size and times of a file or link. */
  file: 'f',
  /** The identity of what a path leads to. */
  folder: 'd',
  /** The names in a folder, without the hidden ones. */
  names: 'n',
  /** Those names, and the identity of what each leads to. */
  subfolders: 's',
} as const;
type Look = (typeof Look)[keyof typeof Look];

const NO_THROW = { throwIfNoEntry: false } as const;

const identityOf = (stats: Stats | undefined): string => (stats ? `${stats.dev}:${stats.ino}` : '-');

/** A folder's own times are left out, since an editor's scratch file changes them. */
function fileMark(stats: Stats | undefined): string {
  if (!stats || stats.isDirectory()) return identityOf(stats);
  return `${identityOf(stats)}:${stats.size}:${stats.mtimeMs}:${stats.ctimeMs}`;
}

function markOf(entry: string): string {
  const path = entry.slice(1);
  try {
    if (entry.startsWith(Look.file)) return fileMark(lstatSync(path, NO_THROW));
    if (entry.startsWith(Look.folder)) return identityOf(statSync(path, NO_THROW));
    const names = readdirSync(path).filter((name) => !name.startsWith('.'));
    if (entry.startsWith(Look.names)) return names.join('/');
    return names.map((name) => `${name}:${markOf(`${Look.folder}${path}/${name}`)}`).join('/');
  } catch (error) {
    return codeOf(error);
  }
}

/** The stamp that these entries have now. It blocks, so it runs on a build thread. */
export const stampOf = (entries: string): string => hash('sha1', entries.split('\0').map(markOf).join('\0'));

/** Notes each path before the build reads it, so that a change during the build shows as a change afterwards. */
export class InputRecorder {
  readonly #marks = new Map<string, string>();

  get inputs(): Inputs {
    return { entries: [...this.#marks.keys()].join('\0'), stamp: hash('sha1', [...this.#marks.values()].join('\0')) };
  }

  note(look: Look, path: string): void {
    if (this.#isNew(look + path)) this.#marks.set(look + path, markOf(look + path));
  }

  /** A file that was written within this tick of the clock can change again and keep its times. Its mark matches nothing. */
  noteFile(path: string, stats: Stats | undefined): void {
    if (!this.#isNew(Look.file + path)) return;
    const { ctimeMs = -Infinity } = stats?.isFile() ? stats : {};
    const isUnsettled = Math.abs(Date.now() - ctimeMs) < (ctimeMs % 1000 === 0 ? COARSE_TICK_MS : FINE_TICK_MS);
    this.#marks.set(Look.file + path, isUnsettled ? 'unsettled' : fileMark(stats));
  }

  #isNew(entry: string): boolean {
    return !this.#marks.has(entry) && this.#marks.size < MAX_PATHS && !entry.includes('\0');
  }
}
