/** The plugins' store in a cluster. Values are read from NATS each time; keys and sizes are also kept here. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { StoreRequest } from '../../../sandbox/contract/boundary/services.ts';
import { causeOf } from '../../nats/dial.ts';
import type { NatsSettings } from '../../nats/settings.ts';
import { Bucket } from './bucket.ts';
import { bytesOf, type Answer, type Database, type Operation } from './operation.ts';
import { TenantIndex } from './tenant-index.ts';

/** How often the bucket is cleared, and how long the mark of a deletion stays, so that every node has seen it. */
const SWEEP_MS = 30_000;
/** A tenant with more bytes of marks waits for them to be this old, and has them erased then. */
const MAX_MARK_BYTES = 4 * 2 ** 20;
const LEAST_MARK_MS = 2000;
/** For a `compareAndSet` whose key is written by others again and again, always with the value that it expects. */
const MOST_TRIES = 50;

type Write = Extract<StoreRequest, { op: 'set' }>;

/** All that lasts as long as one connection: after a gap, an index may have missed deletions. */
interface Session {
  bucket: Bucket;
  tenants: Map<string, TenantIndex>;
}

export class JetStreamStore implements Database {
  readonly #settings: () => NatsSettings;
  readonly #sweeper = setInterval(() => this.#sweep(), SWEEP_MS).unref();
  #session: Session | undefined;
  #opening: Promise<Session> | undefined;
  /** How far the host's clock is ahead of this thread's. */
  #skew = 0;

  constructor(settings: () => NatsSettings) {
    this.#settings = settings;
  }

  /** Each plugin's calls take effect in order, and those of different plugins side by side. */
  async perform(operations: Operation[], now: number): Promise<Answer[]> {
    const answers = new Map<Operation, Answer>();
    this.#skew = now - Date.now();
    const session = await this.#open().catch((error: unknown) => error as Error);
    if (session instanceof Error) return operations.map(() => ({ failed: `NATS cannot be used: ${causeOf(session)}` }));
    const performAll = async (own: Operation[]): Promise<void> => {
      try {
        for (const operation of own) answers.set(operation, await this.#answer(session, operation, now));
      } catch (error) {
        const failed = `NATS cannot be used: ${causeOf(error)}`;
        const [first, ...others] = own.filter((operation) => !answers.has(operation));
        if (first)
          answers.set(first, { failed: first.call.op === 'set' ? `${failed}; the write may have been made` : failed });
        for (const operation of others) answers.set(operation, { failed });
      }
    };
    await Promise.all([...Map.groupBy(operations, ({ owner }) => owner).values()].map(performAll));
    return operations.map((operation) => answers.get(operation) as Answer);
  }

  async close(): Promise<void> {
    clearInterval(this.#sweeper);
    await this.#session?.bucket.nats.close();
  }

  async #open(): Promise<Session> {
    if (this.#session?.bucket.nats.isClosed() === false) return this.#session;
    return (this.#opening ??= Bucket.open(this.#settings())
      .then((bucket) => (this.#session = { bucket, tenants: new Map() }))
      .finally(() => (this.#opening = undefined)));
  }

  async #answer(session: Session, operation: Operation, now: number): Promise<Answer> {
    const { owner, call } = operation;
    if (call.op === 'get') {
      const { value, expires } = await session.bucket.read(owner, call.key);
      return { result: expires > now ? value : null };
    }
    const index = this.#indexOf(session, owner);
    await index.catchUp({ once: call.op === 'set' });
    if (call.op === 'set') return write(session.bucket, index, operation, call, now);
    return { result: index.of(owner).keys(call.prefix, call.after, call.limit, now) };
  }

  #indexOf({ bucket, tenants }: Session, owner: string): TenantIndex {
    const tenant = owner.slice(0, owner.indexOf('/'));
    let index = tenants.get(tenant);
    if (!index || index.isOver)
      tenants.set(tenant, (index = new TenantIndex(bucket, tenant, () => Date.now() + this.#skew)));
    return index;
  }

  /** Each node that has written for a tenant does this, and all but the first find nothing left to erase. */
  #sweep(): void {
    for (const index of this.#session?.tenants.values() ?? []) void index.sweep(SWEEP_MS);
  }
}

async function write(
  bucket: Bucket,
  index: TenantIndex,
  operation: Operation,
  call: Write,
  now: number,
): Promise<Answer> {
  const { owner } = operation;
  const { key, value, expected, ttlMs } = call;
  if (Buffer.byteLength(value ?? '') > bucket.maxValueBytes)
    return { failed: `a value may have ${bucket.maxValueBytes} bytes, by the max_payload of NATS` };
  if (value === null && index.total('markBytes') > MAX_MARK_BYTES)
    await sleep(LEAST_MARK_MS).then(() => index.sweep(LEAST_MARK_MS));
  // What has expired takes room in NATS until it is erased, and so counts until then.
  if (exceededBy(index, operation, call)) await index.sweep(SWEEP_MS, now);

  const mayBeAbsent = value === null && index.of(owner).bytesAt(key) === 0;
  for (let tries = 0; tries < MOST_TRIES; tries++) {
    const entry = expected !== undefined || mayBeAbsent ? await bucket.read(owner, key) : undefined;
    const found = entry && (entry.expires > now ? entry.value : null);
    if (expected !== undefined && expected !== found) return { result: false };
    if (value === null && found === null) return { result: true };
    const exceeded = exceededBy(index, operation, call);
    if (exceeded) return { exceeded };
    const expires = ttlMs === null ? Infinity : Math.ceil(now + ttlMs);
    const change = await bucket.write(owner, key, { value, expires, revision: entry?.revision });
    if (change) index.wrote(change);
    if (change) return { result: true };
  }
  return { failed: 'other nodes have kept writing that key' };
}

/** A store that is over a limit that has been lowered can still shrink. */
function exceededBy(
  tenant: TenantIndex,
  { owner, maxBytes }: Operation,
  { key, value }: Write,
): keyof typeof maxBytes | undefined {
  const own = tenant.of(owner);
  const growth = (value === null ? 0 : bytesOf(key, Buffer.byteLength(value))) - own.bytesAt(key);
  if (growth <= 0) return undefined;
  if (own.bytes + growth > maxBytes.storeSize) return 'storeSize';
  return tenant.total('bytes') + growth > maxBytes.storeTotal ? 'storeTotal' : undefined;
}
