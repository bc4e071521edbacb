/** The plugins' store in a cluster. Values are read from NATS each time; keys and sizes are also kept here. */
import type { StoreCall } from '../../sandbox/contract/calls.ts';
import type { NatsSettings } from '../nats/settings.ts';
import { Bucket } from './bucket.ts';
import { bytesOf, type Answer, type Database, type Operation } from './operation.ts';
import { TenantIndex } from './tenant-index.ts';

/** How often what has expired or been deleted is cleared away, and how long it stays, so that every node has seen it go. */
const SWEEP_MS = 30_000;
/** For a `compareAndSet` whose key is written by others again and again, always with the value that it expects. */
const MOST_TRIES = 50;

type Write = Extract<StoreCall, { op: 'set' }>;

export class JetStreamStore implements Database {
  readonly #settings: () => NatsSettings;
  readonly #tenants = new Map<string, TenantIndex>();
  readonly #sweeper = setInterval(() => void this.#sweep(), SWEEP_MS).unref();
  #bucket: Bucket | undefined;
  /** How far the host's clock is ahead of this thread's. */
  #skew = 0;
  #isSweeping = false;

  constructor(settings: () => NatsSettings) {
    this.#settings = settings;
  }

  /** Each plugin's calls take effect in order, and those of different plugins side by side. */
  async perform(operations: Operation[], now: number): Promise<Answer[]> {
    const answers = new Map<Operation, Answer>();
    const opening = this.#open();
    this.#skew = now - Date.now();
    const performAll = async (own: Operation[]): Promise<void> => {
      try {
        for (const operation of own) answers.set(operation, await this.#answer(await opening, operation, now));
      } catch (error) {
        const failed = `NATS cannot be reached, and a write may or may not have been made: ${(error as Error).message}`;
        for (const operation of own) if (!answers.has(operation)) answers.set(operation, { failed });
      }
    };
    await Promise.all(
      Map.groupBy(operations, ({ owner }) => owner)
        .values()
        .map(performAll),
    );
    return operations.map((operation) => answers.get(operation) as Answer);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    await this.#bucket?.nats.close();
  }

  async #open(): Promise<Bucket> {
    if (this.#bucket && !this.#bucket.nats.isClosed()) return this.#bucket;
    // They may have missed deletions.
    this.#tenants.clear();
    return (this.#bucket = await Bucket.open(this.#settings()));
  }

  async #answer(bucket: Bucket, operation: Operation, now: number): Promise<Answer> {
    const { owner, call } = operation;
    if (call.op === 'get') {
      const { value, expires } = await bucket.read(owner, call.key);
      return { result: expires > now ? value : null };
    }
    const index = this.#indexOf(bucket, owner);
    await index.catchUp({ once: call.op === 'set' });
    if (call.op === 'keys') return { result: index.of(owner).keys(call.prefix, call.after, call.limit, now) };
    if (Buffer.byteLength(call.value ?? '') > bucket.maxValueBytes)
      return { failed: `a value may have ${bucket.maxValueBytes} bytes, by the max_payload of NATS` };

    const { key, value, expected, ttlMs } = call;
    for (let tries = 0; tries < MOST_TRIES; tries++) {
      const entry = expected === undefined ? undefined : await bucket.read(owner, key);
      if (entry && expected !== (entry.expires > now ? entry.value : null)) return { result: false };
      const exceeded = exceededBy(index, operation, call, now);
      if (exceeded) return { exceeded };
      const expires = ttlMs === null ? Infinity : Math.ceil(now + ttlMs);
      const change = await bucket.write(owner, key, { value, expires, revision: entry?.revision });
      if (change) index.note(change);
      if (change) return { result: true };
    }
    return { failed: 'other nodes have kept writing that key' };
  }

  #indexOf(bucket: Bucket, owner: string): TenantIndex {
    const tenant = owner.slice(0, owner.indexOf('/'));
    let index = this.#tenants.get(tenant);
    if (!index || index.isOver) this.#tenants.set(tenant, (index = new TenantIndex(bucket, tenant, this.#now)));
    return index;
  }

  readonly #now = (): number => Date.now() + this.#skew;

  /** Each node that has written for a tenant does this, and all but the first find nothing left to delete. */
  async #sweep(): Promise<void> {
    const bucket = this.#bucket;
    if (this.#isSweeping || !bucket) return;
    this.#isSweeping = true;
    for (const index of [...this.#tenants.values()].flatMap(({ all }) => all)) {
      index.expire(this.#now());
      for (const revision of index.spent(this.#now() - SWEEP_MS))
        if (!bucket.nats.isClosed()) await bucket.erase(revision).catch(() => undefined);
    }
    this.#isSweeping = false;
  }
}

/** A store that is over a limit that has been lowered can still shrink. */
function exceededBy(
  tenant: TenantIndex,
  { owner, maxBytes }: Operation,
  { key, value }: Write,
  now: number,
): keyof typeof maxBytes | undefined {
  const own = tenant.of(owner);
  const check = (): keyof typeof maxBytes | undefined => {
    const growth = (value === null ? 0 : bytesOf(key, Buffer.byteLength(value))) - own.bytesAt(key);
    if (growth <= 0) return undefined;
    if (own.bytes + growth > maxBytes.storeSize) return 'storeSize';
    return tenant.all.reduce((sum, { bytes }) => sum + bytes, growth) > maxBytes.storeTotal ? 'storeTotal' : undefined;
  };
  if (check()) for (const index of tenant.all) index.expire(now);
  return check();
}
