/** Snapshots on SQLite, for a host on its own. Everything here blocks, so it runs on a thread of its own. */
import { closeSync, openSync, renameSync, rmSync } from 'node:fs';
import { DatabaseSync, type StatementSync } from 'node:sqlite';
import { FORMAT, type Change, type Database, type Lease, type WriteResult } from './database.ts';

/** A snapshot's `id` is its set's number times this, plus its slot. So a set is one range of the table. */
const SLOTS = 2 ** 32;
const SQLITE_CORRUPT = 11;
const SQLITE_NOTADB = 26;

const SCHEMA = `
  CREATE TABLE leases (
    number INTEGER PRIMARY KEY AUTOINCREMENT, "set" TEXT NOT NULL UNIQUE, aliveAt INTEGER NOT NULL, heir TEXT, copiedBy TEXT
  ) STRICT;
  CREATE TABLE snapshots (id INTEGER PRIMARY KEY, text TEXT NOT NULL) STRICT;
  PRAGMA user_version = ${FORMAT};`;

const IN_SET = `id >= (SELECT number * ${SLOTS} FROM leases WHERE "set" = :set)
  AND id < (SELECT (number + 1) * ${SLOTS} FROM leases WHERE "set" = :set)`;

const QUERIES = {
  renew: 'UPDATE leases SET aliveAt = :aliveAt WHERE "set" = :set RETURNING number',
  create: 'INSERT INTO leases ("set", aliveAt) VALUES (:set, :aliveAt) RETURNING number',
  put: 'INSERT OR REPLACE INTO snapshots VALUES (?, CAST(? AS TEXT))',
  clear: 'DELETE FROM snapshots WHERE id = ?',
  leases: 'SELECT "set", aliveAt, heir, copiedBy FROM leases ORDER BY number DESC',
  claim: 'UPDATE leases SET heir = ? WHERE "set" = ? AND heir IS NULL',
  markCopied: 'UPDATE leases SET copiedBy = ? WHERE "set" = ?',
  read: `SELECT text FROM snapshots WHERE ${IN_SET}`,
  eraseSnapshots: `DELETE FROM snapshots WHERE ${IN_SET}`,
  eraseLease: 'DELETE FROM leases WHERE "set" = :set',
};

export class Sqlite implements Database {
  readonly #path: string;
  readonly #db: DatabaseSync;
  readonly #queries: Record<keyof typeof QUERIES, StatementSync>;

  constructor(path: string) {
    this.#path = path;
    // A session description may have SRTP keys. SQLite gives its other files the mode of this one.
    closeSync(openSync(path, 'a', 0o600));
    const db = (this.#db = new DatabaseSync(path));
    try {
      const format = Number(db.prepare('PRAGMA user_version').get()?.user_version);
      if (format > FORMAT)
        throw new Error(`${path} has format ${format}, from a newer slphost; this one knows ${FORMAT}`);
      db.exec('PRAGMA page_size = 16384; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
      if (format === 0) this.#inTransaction(() => db.exec(SCHEMA));
      const prepared = Object.entries(QUERIES).map(([name, sql]) => [name, db.prepare(sql)]);
      this.#queries = Object.fromEntries(prepared) as Record<keyof typeof QUERIES, StatementSync>;
    } catch (error) {
      db.close();
      throw setAsideIfDamaged(path, error);
    }
  }

  write({ set, aliveAt }: Lease, changes: Change[]): WriteResult {
    const { renew, create, put, clear } = this.#queries;
    return this.#inTransaction(() => {
      const known = renew.get({ set, aliveAt });
      const first = Number((known ?? create.get({ set, aliveAt }))?.number) * SLOTS;
      for (const [slot, json] of changes) {
        if (json.length === 0) clear.run(first + slot);
        else put.run(first + slot, json);
      }
      return known ? 'written' : 'missing';
    });
  }

  leases(): Lease[] {
    return this.#queries.leases.all().map(({ set, aliveAt, heir, copiedBy }) => ({
      set: set as string,
      node: '',
      name: '',
      aliveAt: Number(aliveAt),
      heir: (heir ?? undefined) as string | undefined,
      copiedBy: (copiedBy ?? undefined) as string | undefined,
    }));
  }

  claim(set: string, heir: string): boolean {
    return this.#queries.claim.run(heir, set).changes === 1;
  }

  read(set: string): string[] {
    return this.#queries.read.all({ set }).map(({ text }) => text as string);
  }

  markCopied(set: string, by: string): void {
    this.#queries.markCopied.run(by, set);
  }

  erase(set: string, keepsLease: boolean): void {
    this.#inTransaction(() => {
      this.#queries.eraseSnapshots.run({ set });
      if (!keepsLease) this.#queries.eraseLease.run({ set });
    });
  }

  /** A file that holds nothing is removed, so that the next start needs no thread. */
  close(): void {
    const isEmpty = this.leases().length === 0;
    this.#db.close();
    if (isEmpty) rmSync(this.#path, { force: true });
  }

  #inTransaction<Result>(work: () => Result): Result {
    this.#db.exec('BEGIN IMMEDIATE');
    try {
      const result = work();
      this.#db.exec('COMMIT');
      return result;
    } finally {
      if (this.#db.isTransaction) this.#db.exec('ROLLBACK');
    }
  }
}

/** The calls that are up must be stored, so a damaged file makes way for a new one. Returns the error to report. */
function setAsideIfDamaged(path: string, error: unknown): unknown {
  const { errcode = 0, message } = error as Error & { errcode?: number };
  if (![SQLITE_CORRUPT, SQLITE_NOTADB].includes(errcode % 256)) return error;
  renameSync(path, `${path}.damaged`);
  for (const suffix of ['-wal', '-shm']) rmSync(path + suffix, { force: true });
  return new Error(`${path} is damaged, and is now ${path}.damaged: ${message}`);
}
