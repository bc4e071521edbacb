/** The plugins' store in a cluster. Values are read from NATS each time; keys and sizes are also kept here. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { StoreRequest } from '../../../sandbox/contract/boundary/services.ts';
import { causeOf } from '../../nats/dial.ts';
import type { NatsSettings } from '../../nats/settings.ts';
import { Bucket } from './bucket.ts';
import { bytesOf, type Answer, type Database, type Operation } from './operation.ts';
import { TenantIndex } from './tenant-index.ts';

/** How often the bucket is swept, and how long a deletion marker stays so that every node can see it. */
const SWEEP_MS = 30_000;
/** When a tenant's deletion markers exceed 4 MiB, a delete first waits 2 s and erases the markers of that age. */
const MAX_MARK_BYTES = 4 * 2 ** 20;
const LEAST_MARK_MS = 2000;
/** Bounds the retries of a `compareAndSet` whose key other nodes keep rewriting with the expected value. */
const MOST_TRIES = 50;

type Write = Extract<StoreRequest, { op: 'set' }>;

/** The state of one NATS connection. It is rebuilt on reconnecting, since an index may have missed deletions. */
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

  /** Each plugin's operations run in order. Those of different plugins run concurrently. */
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

  /** Every node that has an index for a tenant sweeps it. All but the first find nothing left to erase. */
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
  // Expired entries count against the limits until they are erased from NATS, so erase them before refusing.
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

/** The limit that the write would exceed. A write that adds no bytes passes, even over a lowered limit. */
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
