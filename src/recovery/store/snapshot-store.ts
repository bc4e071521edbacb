import { randomBytes } from 'node:crypto';
import { wallTime, type Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log/log.ts';
import { ThrottledLog } from '../../base/log/throttled-log.ts';
import { Mutex } from '../../base/mutex.ts';
import type { SnapshotQuota, Snapshots, SnapshotSource } from '../../base/snapshots.ts';
import type { ClusterRecovery } from '../cluster-recovery.ts';
import type { DatabaseThread } from './database-thread.ts';
import type { Change } from './database.ts';
import { SlotTable, type Slot } from './slot-table.ts';

// These times are real, whatever the host's clock is.
const TICK_MS = 250;
/** The least time between two rounds that a `commit` has asked for. */
const COMMIT_GAP_MS = 25;
const COMMIT_WAIT_MS = 500;
/** In a cluster, the lease is renewed this often. A failed round is tried again after as long. */
const RENEW_MS = 1000;
const SLOW_MS = 1000;

const BATCH_SNAPSHOTS = 500;
const BATCH_BYTES = 2 * 2 ** 20;
/** In UTF-8 that is under the `max_payload` that NATS has by default. */
const MAX_SNAPSHOT_LENGTH = 320 * 1024;

export interface StoreParts {
  database: DatabaseThread;
  clock: Clock;
  log: Log;
  isOn: boolean;
  cluster: () => ClusterRecovery | undefined;
  /** Resolves when the CDR journal is up to date. It must never be behind the snapshots. */
  syncJournal: () => Promise<void>;
}

const newSetName = (): string => randomBytes(8).toString('hex');

/** Writes the snapshots of what has changed, in batches. No call ever waits for it. */
export class SnapshotStore implements Snapshots {
  set = newSetName();
  aliveAt: number | undefined;
  /** Why snapshots are not being stored. */
  trouble: string | undefined;
  failures = 0;
  readonly #parts: StoreParts;
  readonly #throttledLog: ThrottledLog;
  readonly #rounds = new Mutex();
  readonly #frozen = new WeakSet<SnapshotSource>();
  readonly #slots = new SlotTable();
  #hasLease = false;
  #roundsDue = 0;
  /** The slots of the round that is under way. */
  #writing = new Set<Slot>();
  /** Shared with the thread, whose heap would otherwise grow by a copy of each batch. */
  #buffer: Buffer | undefined;
  #batchSince: number | undefined;
  #lastRoundAt = 0;
  /** What waits for the next round, and what waits for any. */
  #nextCommit: PromiseWithResolvers<boolean> | undefined;
  readonly #commits = new Set<PromiseWithResolvers<boolean>>();
  #ticker: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(parts: StoreParts) {
    this.#parts = parts;
    this.#throttledLog = new ThrottledLog(parts.log, parts.clock);
  }

  get size(): number {
    return this.#slots.size;
  }

  get waiting(): number {
    return this.#slots.waiting + this.#writing.size;
  }

  get isCommitting(): boolean {
    return this.#commits.size > 0;
  }

  get hasLease(): boolean {
    return this.#hasLease;
  }

  /** Whether the source would go on if this host stopped now. */
  keeps(source: SnapshotSource): boolean {
    return source.goesOn && this.#slots.isStored(source);
  }

  changed(source: SnapshotSource): void {
    if (!this.#parts.isOn || this.#isClosed || this.#frozen.has(source)) return;
    this.#slots.changed(source);
    this.#ticker ??= setInterval(() => this.#tick(), TICK_MS).unref();
  }

  ended(source: SnapshotSource): void {
    this.#slots.ended(source);
  }

  commit(source: SnapshotSource): Promise<boolean> {
    const { set } = this;
    this.#slots.markUrgent(source);
    this.#parts.cluster()?.checkForPause();
    if (set !== this.set || this.trouble || this.#isClosed) return Promise.resolve(set === this.set);
    if (this.#nextCommit) return this.#nextCommit.promise;
    const commit = (this.#nextCommit = Promise.withResolvers<boolean>());
    const timers = [
      setTimeout(() => void this.#round(), Math.max(this.#lastRoundAt + COMMIT_GAP_MS - performance.now(), 0)),
      setTimeout(() => this.#conclude(commit), COMMIT_WAIT_MS),
    ];
    this.#commits.add(commit);
    void commit.promise.then(() => timers.forEach(clearTimeout));
    return commit.promise;
  }

  /** Writes every source now, however new, and makes the lease if there is none. Resolves to whether all is stored. */
  async flush(): Promise<boolean> {
    this.#slots.age();
    this.#slots.age();
    await this.#round({ isLimited: false });
    return this.trouble === undefined;
  }

  /** Leaves the chosen sources, as they are now, to the run that restores this set. */
  freeze(isChosen: (source: SnapshotSource) => boolean): void {
    this.#slots.age();
    this.#slots.age();
    const chosen = this.#slots.entries.filter(
      ([source, slot]) =>
        isChosen(source) &&
        (slot.isDirty || this.#writing.has(slot) ? this.#textOf(slot) !== '' : slot.isStored) &&
        source.goesOn,
    );
    for (const [source, slot] of chosen) {
      this.#frozen.add(source);
      this.#slots.freeze(source, slot, this.#writing.has(slot));
    }
    for (const [source] of chosen) source.relinquish?.();
  }

  /**
   * Another host has this set, or may have. What is in the set is relinquished, and the rest goes into a new set.
   * `aliveAt` is when this host last served its calls, if that was before now.
   */
  abandon(aliveAt?: number): void {
    const { entries } = this.#slots;
    const taken = entries.filter(([source, { isStored }]) => isStored && source.relinquish);
    for (const [source] of taken) this.#frozen.add(source);
    for (const [source] of entries) this.#slots.ended(source);
    this.#slots.takeDirty();
    this.#writing = new Set();
    this.set = newSetName();
    this.#hasLease = false;
    for (const commit of this.#commits) commit.resolve(false);
    this.#commits.clear();
    this.#nextCommit = undefined;
    this.aliveAt = aliveAt;
    for (const [source] of taken) source.relinquish?.();
    this.aliveAt = undefined;
    for (const [source] of entries) this.changed(source);
    this.#parts.cluster()?.abandoned();
  }

  /** Writes the last changes. Resolves to whether they are stored. */
  async close(): Promise<boolean> {
    const isNeeded = this.#hasLease || this.#slots.waiting > 0;
    this.#isClosed = true;
    clearInterval(this.#ticker);
    return !isNeeded || this.flush();
  }

  #tick(): void {
    const now = performance.now();
    this.#slots.age();
    if (now - (this.#batchSince ?? now) > SLOW_MS) this.#note(`a write has taken more than ${SLOW_MS} ms`);
    const isRenewalDue = now - this.#lastRoundAt > RENEW_MS - TICK_MS / 2;
    const isDue = this.trouble
      ? isRenewalDue
      : this.#slots.hasDirty || (isRenewalDue && this.#parts.cluster() !== undefined);
    if (isDue && this.#roundsDue === 0) void this.#round();
  }

  /** Writes the slots that are dirty when it begins. If it `isLimited`, those of a tenant beyond its rate stay dirty. */
  #round({ isLimited = true } = {}): Promise<void> {
    this.#roundsDue++;
    return this.#rounds.run(async () => {
      const commit = this.#nextCommit;
      this.#nextCommit = undefined;
      this.#lastRoundAt = performance.now();
      const writing = (this.#writing = new Set(this.#slots.takeDirty()));
      try {
        // No record may name the set before the database has it.
        if (!this.#hasLease) await this.#write([]);
        do await this.#writeBatch(writing, isLimited);
        while (writing.size > 0 && writing === this.#writing);
        this.#note(undefined);
      } catch (error) {
        this.failures++;
        this.#note((error as Error).message);
        for (const slot of this.#writing) this.#slots.markDirty(slot);
        this.#writing = new Set();
      }
      this.#roundsDue--;
      if (commit) this.#conclude(commit);
    });
  }

  async #writeBatch(writing: Set<Slot>, isLimited: boolean): Promise<void> {
    const buffer = (this.#buffer ??= Buffer.from(new SharedArrayBuffer(BATCH_BYTES + 3 * MAX_SNAPSHOT_LENGTH)));
    const changes: Change[] = [];
    const batch: [Slot, wasStored: boolean][] = [];
    let bytes = 0;
    if (writing !== this.#writing) return;
    for (const slot of writing) {
      const quota = isLimited ? slot.source?.tenant?.quota : undefined;
      if (!slot.isUrgent && quota?.takeSnapshotBytes(0) === false) {
        writing.delete(slot);
        this.#slots.markDirty(slot);
        continue;
      }
      const text = this.#textOf(slot, quota);
      slot.isUrgent = false;
      batch.push([slot, slot.isStored]);
      slot.isStored = text !== '';
      const length = buffer.write(text, bytes);
      changes.push([slot.number, new Uint8Array(buffer.buffer, bytes, length)]);
      if ((bytes += length) > BATCH_BYTES || changes.length === BATCH_SNAPSHOTS) break;
    }
    const restoreFlags = (): void => {
      for (const [slot, wasStored] of batch) slot.isStored &&= wasStored;
    };
    await this.#write(changes, restoreFlags);
    for (const [slot] of batch) writing.delete(slot);
  }

  /** `unwritten` is called if the changes have not been stored. */
  async #write(changes: Change[], unwritten?: () => void): Promise<void> {
    const { database, clock, log, syncJournal } = this.#parts;
    const cluster = this.#parts.cluster();
    const { set } = this;
    this.#batchSince = performance.now();
    try {
      if (changes.length > 0) await syncJournal();
      cluster?.checkForPause();
      if (set !== this.set) return;
      const lease = { set, node: cluster?.node ?? '', name: cluster?.name ?? '', aliveAt: Math.floor(wallTime(clock)) };
      const result = await database.run('write', lease, changes);
      cluster?.checkForPause();
      if (set !== this.set) return;
      if (result === 'missing' && this.#hasLease) this.#slots.markAllDirty();
      this.#hasLease = true;
      if (result !== 'taken') return;
      log.error('another node has taken over the calls of this one, which drops them');
      unwritten?.();
      this.abandon();
    } catch (error) {
      unwritten?.();
      throw error;
    } finally {
      this.#batchSince = undefined;
    }
  }

  #textOf({ source }: Slot, quota?: SnapshotQuota): string {
    const snapshot = source?.snapshot();
    const text = snapshot ? JSON.stringify(snapshot) : '';
    quota?.takeSnapshotBytes(text.length);
    if (text.length <= MAX_SNAPSHOT_LENGTH) return text;
    this.#throttledLog.warn(
      'size',
      {},
      `a ${snapshot?.kind} is not stored: it has more than ${MAX_SNAPSHOT_LENGTH} characters`,
    );
    return '';
  }

  #conclude(commit: PromiseWithResolvers<boolean>): void {
    this.#parts.cluster()?.checkForPause();
    if (this.#nextCommit === commit) this.#nextCommit = undefined;
    if (this.#commits.delete(commit)) commit.resolve(true);
  }

  #note(trouble: string | undefined): void {
    const { log } = this.#parts;
    if (trouble === this.trouble) return;
    if (trouble)
      log.error({ waiting: this.waiting }, `calls are not being stored, and would not outlive the host: ${trouble}`);
    else log.info('calls are being stored again');
    this.trouble = trouble;
  }
}
