import { setTimeout as sleep } from 'node:timers/promises';
import { wallTime, type Clock } from '../base/clock.ts';
import { Debounced } from '../base/debounced.ts';
import type { Log } from '../base/log/log.ts';
import type { Billing } from '../charging/billing.ts';
import type { ClusterRecovery } from './cluster-recovery.ts';
import { recordIdsIn, type Restoration } from './restoration.ts';
import type { DatabaseThread } from './store/database-thread.ts';
import type { Lease } from './store/database.ts';
import type { SnapshotStore } from './store/snapshot-store.ts';

/** How long the parties' check waits for the restored snapshots to be stored: at least, and more for each of them. */
const COPY_WAIT_MS = 1000;
const COPY_WAIT_MS_EACH = 0.2;
const SWEEP_MS = 10_000;
const UNSETTLED_SWEEP_MS = 200;
/** How long the first node in line has to claim a set, before any other may. */
const FIRST_CLAIM_MS = 2000;
/** Nothing waits for a takeover for longer than `failTime` and this. */
const LONGEST_TAKEOVER_MS = 20_000;
/** How long a set that has been taken over is kept for its node, which then learns which CDRs are no longer its own. */
const RETENTION_MS = 7 * 86_400_000;

export interface TakeoverParts {
  database: DatabaseThread;
  store: SnapshotStore;
  billing: Billing;
  clock: Clock;
  log: Log;
  cluster: () => ClusterRecovery | undefined;
  newRestoration: () => Restoration;
}

/** A set, and the sets that its host had claimed and not yet copied. */
const lineageOf = (lease: Lease, all: Lease[]): Lease[] => [
  lease,
  ...all
    .filter(({ heir, copiedBy }) => heir === lease.set && copiedBy !== heir)
    .flatMap((each) => lineageOf(each, all)),
];

/** Finds the sets whose hosts have ended, and restores those that fall to this host. */
export class Takeover {
  /** Whether this host has claimed a set that it has not copied yet. */
  hasUncopied = false;
  readonly #parts: TakeoverParts;
  readonly #sweeps = new Debounced(0, () => this.#sweep());
  /** The sets that this host has restored, until they are erased, and whether they have call records. */
  readonly #restored = new Map<string, boolean>();
  /** When each set was first found to have no host. */
  #orphanedAt = new Map<string, number>();
  /** Since when some calls may have had no node, by `performance.now()`. */
  #unsettledSince: number | undefined;
  #doubts = 0;
  #predecessorUntil = 0;
  #timer: NodeJS.Timeout | undefined;
  #trouble: string | undefined;
  #isStopped = false;

  constructor(parts: TakeoverParts) {
    this.#parts = parts;
  }

  /** Call at the start, and whenever a set may have lost its host. */
  look(): Promise<void> {
    this.#unsettledSince = performance.now();
    this.#doubts++;
    return this.#isStopped ? Promise.resolve() : this.#sweeps.run();
  }

  get isSettled(): boolean {
    const longest = (this.#parts.cluster()?.failTime ?? 0) + LONGEST_TAKEOVER_MS;
    return this.#unsettledSince === undefined || this.#isStopped || performance.now() - this.#unsettledSince > longest;
  }

  async stop(): Promise<void> {
    this.#isStopped = true;
    clearTimeout(this.#timer);
    await this.#sweeps.finished;
  }

  async #sweep(): Promise<void> {
    const { log, billing, cluster } = this.#parts;
    const doubts = this.#doubts;
    let isSettled = true;
    clearTimeout(this.#timer);
    try {
      if (cluster()?.isConnected !== false) isSettled = await this.#review();
      this.#trouble = undefined;
    } catch (error) {
      const { message } = error as Error;
      if (message !== this.#trouble) log.error(`stored calls cannot be restored: ${message}`);
      this.#trouble = message;
      isSettled = cluster()?.isConnected !== true;
      if (!cluster()) await billing.closeRemains([...billing.remains.values()]);
    }
    if (doubts === this.#doubts)
      this.#unsettledSince = isSettled ? undefined : (this.#unsettledSince ?? performance.now());
    const isUrgent = !this.isSettled || (billing.remains.size > 0 && !this.#trouble);
    if (cluster() && !this.#isStopped)
      this.#timer = setTimeout(() => void this.#sweeps.run(), isUrgent ? UNSETTLED_SWEEP_MS : SWEEP_MS).unref();
  }

  /** Resolves to whether every call has a host. */
  async #review(): Promise<boolean> {
    const { database, store, cluster } = this.#parts;
    // A node that is only an edge has a lease too, by which its next run knows that it has a predecessor.
    if (cluster() && !store.hasLease) await store.flush();
    let leases = await database.run('leases');
    const orphanedAt = new Map<string, number>();
    let isSettled = true;
    for (const lease of leases) {
      const { set, heir, copiedBy } = lease;
      if (set === store.set || copiedBy !== undefined) continue;
      const state = (await cluster()?.stateOf(lease)) ?? 'predecessor';
      if (state === 'up' && heir === undefined) continue;
      isSettled = false;
      if (state === 'gone') orphanedAt.set(set, this.#orphanedAt.get(set) ?? performance.now());
      // The other nodes keep the predecessor's dialogues where they are until they have missed it.
      if (state === 'predecessor' && lease.node !== cluster()?.node)
        this.#predecessorUntil ||= performance.now() + (cluster()?.failTime ?? 0);
      const isOurs = heir === undefined ? state === 'predecessor' || this.#isNext(set, orphanedAt) : heir === store.set;
      if (isOurs && !this.#restored.has(set) && !this.#isStopped) await this.#inherit(lease, leases);
    }
    this.#orphanedAt = orphanedAt;
    if (this.hasUncopied) await this.#markCopied();
    if (!isSettled) leases = await database.run('leases');
    await this.#settleRemains(leases);
    await this.#eraseSpent(leases);
    return isSettled && performance.now() >= this.#predecessorUntil;
  }

  #isNext(set: string, orphanedAt: Map<string, number>): boolean {
    const [since, rank] = [orphanedAt.get(set), this.#parts.cluster()?.rankFor(set)];
    return (
      since !== undefined && (rank === 'first' || (rank === 'later' && performance.now() - since > FIRST_CLAIM_MS))
    );
  }

  async #inherit(lease: Lease, known: Lease[]): Promise<void> {
    const { database, store, newRestoration } = this.#parts;
    // The heir needs a lease first, or nobody would look for its inheritance if it died.
    if (!store.hasLease) await store.flush();
    const heir = store.set;
    const isClaimed = store.hasLease && (lease.heir === heir || (await database.run('claim', lease.set, heir)));
    // A host on its own has the root's lock, and restores its calls even if the disk is too full for a claim.
    if (!isClaimed && this.#parts.cluster()) return;
    this.hasUncopied ||= isClaimed;
    const sets = lineageOf(lease, known).filter(({ copiedBy }) => copiedBy === undefined);
    const contents = await Promise.all(sets.map(({ set }) => database.run('read', set)));
    if (heir !== store.set) return;
    const restoration = newRestoration();
    for (const [index, each] of sets.entries())
      this.#restored.set(each.set, await restoration.add(each, contents[index] ?? []));
    // The raised `CSeq`s are stored before a request uses them, unless the store is slow.
    const copied = this.#markCopied();
    const longestMs = COPY_WAIT_MS + contents.flat().length * COPY_WAIT_MS_EACH;
    await Promise.race([Promise.allSettled([copied]), sleep(longestMs, undefined, { ref: false })]);
    restoration.finish(lease);
    await copied;
  }

  async #markCopied(): Promise<void> {
    const { database, store } = this.#parts;
    if (await store.flush()) {
      for (const { set, copiedBy } of await database.run('leases')) {
        if (!this.#restored.has(set) || copiedBy !== undefined) continue;
        await database.run('markCopied', set, store.set);
        if (this.#restored.get(set) === false) await database.run('erase', set, true);
      }
      this.hasUncopied = false;
    }
  }

  /** Each open call in this root's journal is closed here, unless another host has found it in a set. */
  async #settleRemains(leases: Lease[]): Promise<void> {
    const { database, billing, clock, cluster } = this.#parts;
    for (const [set, calls] of Map.groupBy(billing.remains.values(), ({ storedIn }) => storedIn)) {
      const lease = leases.find((each) => each.set === set);
      const isForeign = lease !== undefined && !this.#restored.has(lease.set);
      if (isForeign && lease.copiedBy === undefined) continue;
      const contents = isForeign
        ? await Promise.all(lineageOf(lease, leases).map((each) => database.run('read', each.set)))
        : [];
      const taken = await recordIdsIn(contents.flat());
      const hasExpired = (aliveAt = 0): boolean => wallTime(clock) - aliveAt > RETENTION_MS;
      for (const call of calls)
        if (taken.has(call.id) || (!lease && cluster() && set !== undefined && hasExpired(call.aliveAt)))
          if (billing.remains.get(call.id) === call) billing.forgetRemains(call);
      await billing.closeRemains(calls.filter((call) => billing.remains.get(call.id) === call));
    }
  }

  async #eraseSpent(leases: Lease[]): Promise<void> {
    const { database, billing, clock, cluster } = this.#parts;
    const needed = new Set(billing.remains.values().map(({ storedIn }) => storedIn));
    for (const { set, name, aliveAt, copiedBy } of leases) {
      const isSpent = name === (cluster()?.name ?? '') || wallTime(clock) - aliveAt > RETENTION_MS;
      if (copiedBy === undefined || !isSpent || needed.has(set)) continue;
      await billing.writer.sync();
      if (billing.writer.trouble) return;
      await database.run('erase', set, false);
      this.#restored.delete(set);
    }
  }
}
