/** The plugins' store on SQLite. Everything here blocks, so it runs on a thread of its own. */
import { mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { DatabaseSync, type StatementSync } from 'node:sqlite';
import { bytesOf, type Answer, type Database, type Operation } from './operation.ts';

/** The format's version is SQLite's `user_version`: the number of these steps that a file has been through. */
const MIGRATIONS = [
  `CREATE TABLE entries (
     owner TEXT NOT NULL, key TEXT NOT NULL, bytes INTEGER NOT NULL, expires INTEGER, value TEXT NOT NULL,
     PRIMARY KEY (owner, key)
   ) STRICT;
   CREATE INDEX expiry ON entries (expires) WHERE expires IS NOT NULL;
   CREATE INDEX owners_expiry ON entries (owner, expires) WHERE expires IS NOT NULL;
   -- One row for each owner, and one, named 'tenant/', for all of a tenant's.
   CREATE TABLE usage (owner TEXT PRIMARY KEY, bytes INTEGER NOT NULL) STRICT;
   CREATE TRIGGER added AFTER INSERT ON entries BEGIN
     INSERT INTO usage VALUES (new.owner, new.bytes), (substr(new.owner, 1, instr(new.owner, '/')), new.bytes)
       ON CONFLICT DO UPDATE SET bytes = bytes + new.bytes;
   END;
   CREATE TRIGGER removed AFTER DELETE ON entries BEGIN
     UPDATE usage SET bytes = bytes - old.bytes WHERE owner IN (old.owner, substr(old.owner, 1, instr(old.owner, '/')));
   END;`,
];

/** The most expired entries that one batch deletes. */
const SWEPT = 500;
const LOCK_WAIT_MS = 5000;

const SQLITE_IOERR = 10;
const SQLITE_FULL = 13;

/** The low byte of an extended result code is the primary one. */
const isDiskError = (error: unknown): boolean =>
  [SQLITE_IOERR, SQLITE_FULL].includes(((error as { errcode?: number }).errcode ?? 0) % 256);

const QUERIES = {
  read: 'SELECT * FROM entries WHERE owner = ? AND key = ?',
  insert: 'INSERT INTO entries VALUES (?, ?, ?, ?, ?)',
  remove: 'DELETE FROM entries WHERE owner = ? AND key = ?',
  usage: 'SELECT bytes FROM usage WHERE owner = ?',
  // No UTF-8 has the byte FF, so the upper bound lies just beyond every key with the prefix.
  keys: `SELECT key FROM entries WHERE owner = :owner AND key >= max(:prefix, :after) AND key != :after
         AND key < :prefix || CAST(x'ff' AS TEXT) AND (expires IS NULL OR expires > :now) ORDER BY key LIMIT :limit`,
  sweep: `DELETE FROM entries WHERE rowid IN (SELECT rowid FROM entries WHERE expires <= ? LIMIT ${SWEPT})`,
  sweepOwner: 'DELETE FROM entries WHERE owner = ? AND expires <= ?',
};

export interface Row {
  owner: string;
  key: string;
  value: string;
  bytes: number;
  expires: number | null;
}

export class Sqlite implements Database {
  readonly #db: DatabaseSync;
  readonly #queries: Record<keyof typeof QUERIES, StatementSync>;

  constructor(path: string) {
    mkdirSync(dirname(path), { recursive: true, mode: 0o700 });
    const db = (this.#db = new DatabaseSync(path, { timeout: LOCK_WAIT_MS }));
    try {
      db.exec('PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL');
      this.#inTransaction(() => this.#migrate(path));
    } catch (error) {
      db.close();
      throw error;
    }
    const prepared = Object.entries(QUERIES).map(([name, sql]) => [name, db.prepare(sql)]);
    this.#queries = Object.fromEntries(prepared) as Record<keyof typeof QUERIES, StatementSync>;
  }

  /**
   * All operations share one transaction, and so one wait for the disk. If the disk does not take it, each is tried by
   * itself, so that a full disk fails no read.
   */
  perform(operations: Operation[], now: number): Answer[] {
    try {
      return this.#inTransaction(() => {
        this.#queries.sweep.run(now);
        return operations.map((operation) => this.#answer(operation, now));
      });
    } catch (error) {
      if (!isDiskError(error)) throw error;
      return operations.map((operation) => this.#answerAlone(operation, now));
    }
  }

  #answerAlone(operation: Operation, now: number): Answer {
    try {
      return this.#inTransaction(() => this.#answer(operation, now));
    } catch (error) {
      if (!isDiskError(error)) throw error;
      return { failed: `the disk is full or failing, and nothing has been changed (${(error as Error).message})` };
    }
  }

  /** Every entry that has not expired. Takes an exclusive lock, and so throws if a host has the file open. */
  takeAll(now: number): Iterable<Row> {
    this.#db.exec('PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = DELETE');
    return this.#db
      .prepare('SELECT * FROM entries WHERE expires IS NULL OR expires > ?')
      .iterate(now) as Iterable<never>;
  }

  close(): void {
    this.#db.close();
  }

  #answer({ owner, call, maxBytes }: Operation, now: number): Answer {
    const { read, insert, remove, keys, sweepOwner } = this.#queries;
    if (call.op === 'keys') {
      const { prefix, after, limit } = call;
      return { result: keys.all({ owner, prefix, after, limit, now }).map(({ key }) => key as string) };
    }
    const row = read.get(owner, call.key) as Row | undefined;
    const live = row && (row.expires ?? Infinity) > now ? row : undefined;
    if (call.op === 'get') return { result: live?.value ?? null };

    const { key, value, expected, ttlMs } = call;
    if (expected !== undefined && expected !== (live?.value ?? null)) return { result: false };
    const bytes = value === null ? 0 : bytesOf(key, Buffer.byteLength(value));
    const growth = bytes - (live?.bytes ?? 0);
    // A write that adds no bytes always passes, so that a store over a lowered limit can still shrink.
    const exceeds = (whose: string, quota: keyof typeof maxBytes): boolean =>
      growth > 0 && this.#usage(whose) + growth > maxBytes[quota];
    if (exceeds(owner, 'storeSize')) sweepOwner.run(owner, now);
    if (exceeds(owner, 'storeSize')) return { exceeded: 'storeSize' };
    if (exceeds(owner.slice(0, owner.indexOf('/') + 1), 'storeTotal')) return { exceeded: 'storeTotal' };
    remove.run(owner, key);
    if (value !== null) insert.run(owner, key, bytes, ttlMs === null ? null : Math.ceil(now + ttlMs), value);
    return { result: true };
  }

  #usage(owner: string): number {
    return Number(this.#queries.usage.get(owner)?.bytes ?? 0);
  }

  #migrate(path: string): void {
    const version = Number(this.#db.prepare('PRAGMA user_version').get()?.user_version);
    if (version > MIGRATIONS.length)
      throw new Error(`${path} has format ${version}, from a newer slphost; this one knows ${MIGRATIONS.length}`);
    // A file that is up to date opens with no write, and so on a full disk too.
    if (version === MIGRATIONS.length) return;
    for (const step of MIGRATIONS.slice(version)) this.#db.exec(step);
    this.#db.exec(`PRAGMA user_version = ${MIGRATIONS.length}`);
  }

  #inTransaction<T>(work: () => T): T {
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
