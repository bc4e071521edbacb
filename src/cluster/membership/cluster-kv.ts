import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import type { KV, KvEntry } from '@nats-io/kv';
import type { NatsConnection } from '@nats-io/transport-node';
import { causeOf, openBucket, unlessOvertaken } from '../../nats/dial.ts';
import type { ClusterContext } from '../context.ts';

const FORMAT = 1;
const RETRY_MS = 1000;
/** A watch can stall silently when a NATS server is lost, so it is checked against the bucket this often. */
const CHECK_MS = 1500;

/** `text` is `undefined` if the key has no value. A write must name `revision` to replace the value. */
export interface KvValue {
  text: string | undefined;
  revision: number;
}

const NO_NATS = 'NATS cannot be reached';
const NOTHING: KvValue = { text: undefined, revision: 0 };

const valueOf = (entry: KvEntry): KvValue => ({
  text: entry.operation === 'PUT' ? entry.string() : undefined,
  revision: entry.revision,
});

/**
 * The JetStream KV bucket with what all nodes must agree on: the partitions' owners, and the deploys. Each node keeps a
 * local copy.
 */
export class ClusterKv {
  /** Called for each key after every connection, and then at each change. */
  onChange: ((key: string) => void) | undefined;
  /** Why the bucket cannot be written to, if it cannot. */
  trouble: string | undefined = NO_NATS;
  readonly #context: ClusterContext;
  #values = new Map<string, KvValue>();
  #bucket: KV | undefined;

  constructor(context: ClusterContext) {
    this.#context = context;
  }

  keys(prefix: string): string[] {
    return [...this.#values].flatMap(([key, { text }]) => (text !== undefined && key.startsWith(prefix) ? key : []));
  }

  /** Reads the local copy, which is available without a connection. */
  get(key: string): KvValue {
    return this.#values.get(key) ?? NOTHING;
  }

  async read(key: string): Promise<KvValue> {
    const entry = await this.#usableBucket.get(key);
    if (entry) this.#note(key, valueOf(entry));
    else this.#values.delete(key);
    return this.get(key);
  }

  /** Resolves to `false` if another node has written since that revision. */
  async write(key: string, text: string, previousSeq: number): Promise<boolean> {
    const revision = await unlessOvertaken(this.#usableBucket.put(key, text, { previousSeq }));
    if (revision === undefined) await this.read(key);
    else this.#note(key, { text, revision });
    // The library retries a write whose answer was lost, and the retry then conflicts with our own first write.
    return revision !== undefined || this.get(key).text === text;
  }

  async remove(key: string, previousSeq: number): Promise<void> {
    await unlessOvertaken(this.#usableBucket.delete(key, { previousSeq }));
  }

  /** Deletes the key without a tombstone, so the other nodes do not notice. */
  async erase(key: string): Promise<void> {
    const { bus, settings } = this.#context;
    const { revision } = this.get(key);
    this.#values.delete(key);
    if (bus.nats)
      await (await jetstreamManager(bus.nats)).streams.deleteMessage(`KV_${settings().name}`, revision, false);
  }

  /**
   * Keeps the local copy up to date while the connection lasts. Resolves when the copy is complete, or the first
   * attempt has failed.
   */
  follow(nats: NatsConnection): Promise<void> {
    const closed = nats.closed().then(() => void ([this.#bucket, this.trouble] = [undefined, NO_NATS]));
    return Promise.race([closed, new Promise<void>((settled) => void this.#keepFollowing(nats, settled))]);
  }

  get #usableBucket(): KV {
    if (!this.#bucket) throw new Error(this.trouble);
    return this.#bucket;
  }

  async #keepFollowing(nats: NatsConnection, settled: () => void): Promise<void> {
    for (let loggedCause; !nats.isClosed(); await sleep(RETRY_MS, undefined, { ref: false })) {
      const cause = await this.#watch(nats, settled).then(
        () => undefined,
        (error: unknown) => `JetStream cannot be used: ${causeOf(error)}`,
      );
      if (nats.isClosed()) return;
      if (cause === undefined) continue;
      this.#bucket = undefined;
      this.trouble = cause;
      if (cause !== loggedCause) this.#context.log.error((loggedCause = this.trouble));
      settled();
    }
  }

  async #watch(nats: NatsConnection, loaded: () => void): Promise<void> {
    const { name, replicas } = this.#context.settings();
    const bucket = await openBucket(nats, name, replicas, FORMAT);
    const entries = await bucket.watch();
    // JetStream may have lost its data, so build a new copy instead of updating the old copy.
    let fresh: Map<string, KvValue> | undefined = new Map();
    const progress = { revision: 0, isOver: false };
    void this.#untilStalled(nats, bucket, progress).then(() => entries.stop());
    try {
      for await (const entry of entries) {
        if (nats.isClosed()) return;
        progress.revision = entry.revision;
        if (fresh) fresh.set(entry.key, valueOf(entry));
        else this.#note(entry.key, valueOf(entry));
        if (!fresh || entry.delta !== 0) continue;
        this.#replaceCopy(fresh, entry.revision);
        [this.#bucket, this.trouble, fresh] = [bucket, undefined, undefined];
        for (const key of this.#values.keys()) this.onChange?.(key);
        loaded();
      }
    } finally {
      progress.isOver = true;
    }
  }

  async #untilStalled(
    nats: NatsConnection,
    bucket: KV,
    progress: { revision: number; isOver: boolean },
  ): Promise<void> {
    for (let due = 0; !progress.isOver && !nats.isClosed() && progress.revision >= due;) {
      due = await bucket.status().then(
        ({ streamInfo }) => streamInfo.state.last_seq,
        () => due,
      );
      await sleep(CHECK_MS, undefined, { ref: false });
    }
  }

  #replaceCopy(fresh: Map<string, KvValue>, lastRevision: number): void {
    const isNewBucket = lastRevision === 1 && this.#values.size > 1;
    if (isNewBucket)
      this.#context.log.error("NATS has lost the cluster's data: the store is empty, and deploys are not known");
    this.#values = fresh;
  }

  #note(key: string, value: KvValue): void {
    if (value.revision <= this.get(key).revision) return;
    this.#values.set(key, value);
    this.onChange?.(key);
  }
}
