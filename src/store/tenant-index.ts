import { setTimeout as sleep } from 'node:timers/promises';
import { REQUEST_MS } from '../nats/dial.ts';
import type { Bucket, Change } from './bucket.ts';
import { KeyIndex } from './key-index.ts';

const POLL_MS = 1;

/** The indexes of one tenant's plugins, kept up with what every node writes. */
export class TenantIndex {
  /** It no longer follows the bucket. */
  isOver = false;
  readonly #bucket: Bucket;
  readonly #tenant: string;
  readonly #now: () => number;
  readonly #owners = new Map<string, KeyIndex>();
  #revision = 0;
  #hasCaughtUp = false;

  constructor(bucket: Bucket, tenant: string, now: () => number) {
    this.#bucket = bucket;
    this.#tenant = tenant;
    this.#now = now;
    void this.#follow()
      .catch(() => undefined)
      .then(() => (this.isOver = true));
  }

  get all(): KeyIndex[] {
    return [...this.#owners.values()];
  }

  of(owner: string): KeyIndex {
    const index = this.#owners.get(owner) ?? new KeyIndex();
    this.#owners.set(owner, index);
    return index;
  }

  note(change: Change): void {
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
      if (this.isOver || idleMs > REQUEST_MS) throw new Error('its keys cannot be read');
    }
    this.#hasCaughtUp = true;
  }

  async #follow(): Promise<void> {
    for await (const change of this.#bucket.changes(this.#tenant)) {
      this.note(change);
      this.#revision = change.revision;
    }
  }
}
