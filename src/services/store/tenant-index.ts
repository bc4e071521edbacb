import { setTimeout as sleep } from 'node:timers/promises';
import { REQUEST_MS } from '../../nats/dial.ts';
import type { Bucket, Change } from './bucket.ts';
import { KeyIndex } from './key-index.ts';

const POLL_MS = 1;

/** The indexes of one tenant's plugins, kept up with what every node writes. */
export class TenantIndex {
  readonly #stop = new AbortController();
  readonly #bucket: Bucket;
  readonly #tenant: string;
  readonly #now: () => number;
  readonly #owners = new Map<string, KeyIndex>();
  /** Writes of this node's that have yet to come back. By then they may have been erased, and must not count again. */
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

  /** It no longer follows the bucket. */
  get isOver(): boolean {
    return this.#stop.signal.aborted;
  }

  total(what: 'bytes' | 'markBytes'): number {
    return this.#owners.values().reduce((sum, index) => sum + index[what], 0);
  }

  /** Erases what has expired, and the marks that have been there for that long. */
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

  /** Takes a write of this node's, ahead of the bucket. */
  wrote(change: Change): void {
    if (change.revision <= this.#revision) return;
    this.#echoes.add(change.revision);
    this.of(change.owner).note(change, this.#now());
  }

  /** Resolves when it has all that was written before. With `once`, a copy that has been whole will do. */
  async catchUp({ once = false } = {}): Promise<void> {
    if (once && this.#hasCaughtUp) return;
    let goal = await this.#bucket.lastRevision(this.#tenant);
    for (let seen = -1, idleMs = 0; this.#revision < goal; await sleep(POLL_MS)) {
      idleMs = seen === this.#revision ? idleMs + POLL_MS : 0;
      seen = this.#revision;
      // The last write may have been cleared away before it was read.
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
