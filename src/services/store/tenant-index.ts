import { setTimeout as sleep } from 'node:timers/promises';
import { REQUEST_MS } from '../../nats/dial.ts';
import type { Bucket, Change } from './bucket.ts';
import { KeyIndex } from './key-index.ts';

const POLL_MS = 1;

/** The indexes of one tenant's plugins, kept up to date with the writes of every node. */
export class TenantIndex {
  readonly #stop = new AbortController();
  readonly #bucket: Bucket;
  readonly #tenant: string;
  readonly #now: () => number;
  readonly #owners = new Map<string, KeyIndex>();
  /** This node's writes that the bucket has not echoed yet. They may be erased by then, and must not count twice. */
  readonly #echoes = new Set<number>();
  #revision = 0;
  #hasCaughtUp = false;

  constructor(bucket: Bucket, tenant: string, now: () => number) {
    this.#bucket = bucket;
    this.#tenant = tenant;
    this.#now = now;
    void this.#follow()
      .catch(() => undefined)
      .then(() => this.#stop.abort());
  }

  /** Whether the index has stopped following the bucket. */
  get isOver(): boolean {
    return this.#stop.signal.aborted;
  }

  total(what: 'bytes' | 'markBytes'): number {
    return this.#owners.values().reduce((sum, index) => sum + index[what], 0);
  }

  /** Erases the expired entries, and the deletion markers older than `markMs`. */
  sweep(markMs: number, now = this.#now()): Promise<void> {
    const indexes = [...this.#owners.values()];
    return this.#bucket.erase(
      indexes.flatMap((index) => [...index.takeExpired(now), ...index.takeMarks(this.#now() - markMs)]),
    );
  }

  of(owner: string): KeyIndex {
    const index = this.#owners.get(owner) ?? new KeyIndex();
    this.#owners.set(owner, index);
    return index;
  }

  /** Applies a write of this node's before the bucket echoes it. */
  wrote(change: Change): void {
    if (change.revision <= this.#revision) return;
    this.#echoes.add(change.revision);
    this.of(change.owner).note(change, this.#now());
  }

  /** Resolves when the index has every earlier write. With `once`, having caught up at any time before is enough. */
  async catchUp({ once = false } = {}): Promise<void> {
    if (once && this.#hasCaughtUp) return;
    let goal = await this.#bucket.lastRevision(this.#tenant);
    for (let seen = -1, idleMs = 0; this.#revision < goal; await sleep(POLL_MS)) {
      idleMs = seen === this.#revision ? idleMs + POLL_MS : 0;
      seen = this.#revision;
      // The write that we wait for may have been erased before we read it.
      if (idleMs > 0 && idleMs % 100 === 0) goal = Math.min(goal, await this.#bucket.lastRevision(this.#tenant));
      if (idleMs > REQUEST_MS) this.#stop.abort();
      if (this.isOver) throw new Error('the keys cannot be read');
    }
    this.#hasCaughtUp = true;
  }

  async #follow(): Promise<void> {
    for await (const change of this.#bucket.changes(this.#tenant, this.#stop.signal)) {
      if (!this.#echoes.has(change.revision)) this.of(change.owner).note(change, this.#now());
      this.#revision = change.revision;
      for (const revision of this.#echoes) {
        if (revision > change.revision) break;
        this.#echoes.delete(revision);
      }
    }
  }
}
