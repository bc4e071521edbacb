/** A root's `data/`, which one host at a time may use. */
import { realpath, rm, truncate } from 'node:fs/promises';
import { hostname } from 'node:os';
import { join } from 'node:path';
import { DatabaseSync } from 'node:sqlite';
import { z } from 'zod';
import { describeError } from '../../sandbox/platform/system-error.ts';
import { makeFolder, readStored, writeDurably } from './durable.ts';
import { OperatorError } from './operator-error.ts';

export const DATA_FOLDER = 'data';
const LOCK_FILE = 'host.lock';
const HOLDER_FILE = 'host.json';
const FORMAT = 1;
const SQLITE_BUSY = 5;
const SQLITE_NOTADB = 26;
/** Two hosts that start at the same instant can each block the other for a moment. */
const LOCK_WAIT_MS = 100;

const holderSchema = z.object({
  pid: z.int(),
  machine: z.string(),
  since: z.string(),
  /** Where `slphost reload` and `slphost stop` reach the host. */
  control: z.object({ name: z.string(), secret: z.string() }).optional(),
});

export type Holder = z.output<typeof holderSchema>;

/** The host that took the folder last. It may have ended since. */
export const readHolder = (folder: string): Promise<Holder | undefined> =>
  readStored(join(folder, HOLDER_FILE), FORMAT, holderSchema).catch(() => undefined);

export class DataFolder {
  /** With its links resolved, so that the host's data stays in one place when the root's link is switched. */
  readonly path: string;
  /** Why there is no lock. The host runs all the same, as it must on a read-only root. */
  readonly trouble: string | undefined;
  readonly #root: string;
  readonly #lock: DatabaseSync | undefined;

  /** Throws if another host has the folder. */
  static async take(root: string): Promise<DataFolder> {
    let path = join(await realpath(root), DATA_FOLDER);
    try {
      await makeFolder(path);
      path = await realpath(path);
      return new DataFolder(root, path, await lockEmptied(join(path, LOCK_FILE)));
    } catch (error) {
      if (resultCodeOf(error) !== SQLITE_BUSY) return new DataFolder(root, path, undefined, describeError(error));
      const holder = await readHolder(path);
      const who = holder ? `process ${holder.pid} on ${holder.machine}, since ${holder.since}` : 'another process';
      throw new OperatorError(`a host is running on the root ${root} already: ${who}. Stop it, or use another root`);
    }
  }

  private constructor(root: string, path: string, held: DatabaseSync | undefined, trouble?: string) {
    this.#root = root;
    this.path = path;
    this.#lock = held;
    this.trouble = trouble;
  }

  /** Records who has the folder. */
  async announce(control: Holder['control']): Promise<void> {
    const holder: Holder = { pid: process.pid, machine: hostname(), since: new Date().toISOString(), control };
    if (this.#lock) await writeDurably(join(this.path, HOLDER_FILE), JSON.stringify({ format: FORMAT, ...holder }));
  }

  /** Whether the root's `data/` now leads to another folder, or to none. */
  async hasMoved(): Promise<boolean> {
    const now = await realpath(join(this.#root, DATA_FOLDER)).catch(() => undefined);
    return this.#lock !== undefined && now !== this.path;
  }

  async release(): Promise<void> {
    if (!this.#lock?.isOpen) return;
    await rm(join(this.path, HOLDER_FILE), { force: true }).catch(() => undefined);
    this.#lock.close();
  }
}

const resultCodeOf = (error: unknown): number | undefined => (error as { errcode?: number }).errcode;

/** SQLite locks no file that has something else in it. */
async function lockEmptied(path: string): Promise<DatabaseSync> {
  try {
    return lock(path);
  } catch (error) {
    if (resultCodeOf(error) !== SQLITE_NOTADB) throw error;
    await truncate(path);
    return lock(path);
  }
}

/**
 * Node has no call to lock a file, and SQLite has. Its lock is the kernel's, so it holds between containers and ends
 * with the process. The file stays empty.
 */
function lock(path: string): DatabaseSync {
  const database = new DatabaseSync(path, { timeout: LOCK_WAIT_MS });
  try {
    database.exec('PRAGMA journal_mode = MEMORY; BEGIN EXCLUSIVE');
    return database;
  } catch (error) {
    database.close();
    throw error;
  }
}
