import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import type { KV, KvEntry } from '@nats-io/kv';
import type { NatsConnection } from '@nats-io/transport-node';
import { causeOf, openBucket, unlessOvertaken } from '../../nats/dial.ts';
import type { ClusterContext } from '../context.ts';

const FORMAT = 1;
const RETRY_MS = 1000;
/** A watch can stall in silence when a server of NATS is lost, so it is checked against the bucket this often. */
const CHECK_MS = 1500;

/** `text` is `undefined` where there is no value. `revision` is what a write must name to replace it. */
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

/** What all nodes must agree on, in a JetStream bucket: who has which partition, and what is deployed. Each node has a copy. */
export class ClusterKv {
  /** Called for each key after every connection, and then at each change. */
  onChange: ((key: string) => void) | undefined;
  /** Why there is no bucket to write to. */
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

  /** From the copy, which outlasts the connection. */
  get(key: string): KvValue {
    return this.#values.get(key) ?? NOTHING;
  }

  async read(key: string): Promise<KvValue> {
    const entry = await this.#needed.get(key);
    if (entry) this.#note(key, valueOf(entry));
    else this.#values.delete(key);
    return this.get(key);
  }

  /** Resolves to `false` if another node has written since that revision. */
  async write(key: string, text: string, previousSeq: number): Promise<boolean> {
    const revision = await unlessOvertaken(this.#needed.put(key, text, { previousSeq }));
    if (revision === undefined) await this.read(key);
    else this.#note(key, { text, revision });
    // The library sends a write again if the answer is lost, and it then finds itself in the way.
    return revision !== undefined || this.get(key).text === text;
  }

  async remove(key: string, previousSeq: number): Promise<void> {
    await unlessOvertaken(this.#needed.delete(key, { previousSeq }));
  }

  /** Leaves no mark of the key, and so goes unnoticed by the other nodes. */
  async erase(key: string): Promise<void> {
    const { bus, settings } = this.#context;
    const { revision } = this.get(key);
    this.#values.delete(key);
    if (bus.nats)
      await (await jetstreamManager(bus.nats)).streams.deleteMessage(`KV_${settings().name}`, revision, false);
  }

  /** Keeps the copy for as long as the connection lasts. Resolves when it is whole, or the first try has failed. */
  follow(nats: NatsConnection): Promise<void> {
    const closed = nats.closed().then(() => void ([this.#bucket, this.trouble] = [undefined, NO_NATS]));
    return Promise.race([closed, new Promise<void>((settled) => void this.#keepFollowing(nats, settled))]);
  }

  get #needed(): KV {
    if (!this.#bucket) throw new Error(this.trouble);
    return this.#bucket;
  }

  async #keepFollowing(nats: NatsConnection, settled: () => void): Promise<void> {
    for (let told; !nats.isClosed(); await sleep(RETRY_MS, undefined, { ref: false })) {
      const cause = await this.#watch(nats, settled).then(
        () => undefined,
        (error: unknown) => `JetStream cannot be used: ${causeOf(error)}`,
      );
      if (nats.isClosed()) return;
      if (cause === undefined) continue;
      this.#bucket = undefined;
      this.trouble = cause;
      if (cause !== told) this.#context.log.error((told = this.trouble));
      settled();
    }
  }

  async #watch(nats: NatsConnection, loaded: () => void): Promise<void> {
    const { name, replicas } = this.#context.settings();
    const bucket = await openBucket(nats, name, replicas, FORMAT);
    const entries = await bucket.watch();
    // JetStream may have lost its data, and so the old copy is no guide.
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
