import { setTimeout as sleep } from 'node:timers/promises';
import { jetstreamManager } from '@nats-io/jetstream';
import type { KV, KvEntry } from '@nats-io/kv';
import type { NatsConnection } from '@nats-io/transport-node';
import { openBucket, unlessOvertaken } from '../nats/dial.ts';
import type { ClusterContext } from './context.ts';

const FORMAT = 1;
const RETRY_MS = 1000;

/** `text` is `undefined` where there is no value. `revision` is what a write must name to replace it. */
export interface Notice {
  text: string | undefined;
  revision: number;
}

const NOTHING: Notice = { text: undefined, revision: 0 };

const noticeOf = (entry: KvEntry): Notice => ({
  text: entry.operation === 'PUT' ? entry.string() : undefined,
  revision: entry.revision,
});

/** What all nodes must agree on, in a JetStream bucket: who has which partition, and what is deployed. Each node has a copy. */
export class Board {
  /** Called for each key after every connection, and then at each change. */
  onNotice: ((key: string) => void) | undefined;
  /** Why there is no bucket to write to. */
  trouble: string | undefined = 'NATS cannot be reached';
  readonly #context: ClusterContext;
  #notices = new Map<string, Notice>();
  #bucket: KV | undefined;

  constructor(context: ClusterContext) {
    this.#context = context;
  }

  keys(prefix: string): string[] {
    return [...this.#notices].flatMap(([key, { text }]) => (text !== undefined && key.startsWith(prefix) ? key : []));
  }

  /** From the copy, which outlasts the connection. */
  get(key: string): Notice {
    return this.#notices.get(key) ?? NOTHING;
  }

  async read(key: string): Promise<Notice> {
    const entry = await this.#needed.get(key);
    if (entry) this.#note(key, noticeOf(entry));
    else this.#notices.delete(key);
    return this.get(key);
  }

  /** Resolves to `false` if another node has written since that revision. */
  async write(key: string, text: string, previousSeq: number): Promise<boolean> {
    const revision = await unlessOvertaken(this.#needed.put(key, text, { previousSeq }));
    if (revision === undefined) await this.read(key);
    else this.#note(key, { text, revision });
    return revision !== undefined;
  }

  async remove(key: string, previousSeq: number): Promise<void> {
    await unlessOvertaken(this.#needed.delete(key, { previousSeq }));
  }

  /** Leaves no mark of the key, and so goes unnoticed by the other nodes. */
  async erase(key: string): Promise<void> {
    const { bus, settings } = this.#context;
    const { revision } = this.get(key);
    this.#notices.delete(key);
    if (bus.nats)
      await (await jetstreamManager(bus.nats)).streams.deleteMessage(`KV_${settings().name}`, revision, false);
  }

  /** Keeps the copy for as long as the connection lasts. Resolves when it is whole, or the first try has failed. */
  follow(nats: NatsConnection): Promise<void> {
    return new Promise((settled) => void this.#keepFollowing(nats, settled).then(settled));
  }

  get #needed(): KV {
    if (!this.#bucket) throw new Error(this.trouble);
    return this.#bucket;
  }

  async #keepFollowing(nats: NatsConnection, settled: () => void): Promise<void> {
    for (let told; !nats.isClosed(); await sleep(RETRY_MS, undefined, { ref: false })) {
      const cause = await this.#watch(nats, settled).then(
        () => undefined,
        (error: unknown) => `JetStream cannot be used: ${(error as Error).message}`,
      );
      if (this.#context.bus.isUp && nats.isClosed()) return;
      this.#bucket = undefined;
      this.trouble = (nats.isClosed() ? undefined : cause) ?? 'NATS cannot be reached';
      if (cause !== told && !nats.isClosed()) this.#context.log.error((told = this.trouble));
      settled();
    }
  }

  async #watch(nats: NatsConnection, loaded: () => void): Promise<void> {
    const { name, replicas } = this.#context.settings();
    const bucket = await openBucket(nats, name, replicas, FORMAT);
    const entries = await bucket.watch();
    // JetStream may have lost its data, and so the old copy is no guide.
    let fresh: Map<string, Notice> | undefined = new Map();
    void nats.closed().then(() => entries.stop());
    for await (const entry of entries) {
      if (!fresh) {
        this.#note(entry.key, noticeOf(entry));
        continue;
      }
      fresh.set(entry.key, noticeOf(entry));
      if (entry.delta !== 0) continue;
      [this.#notices, this.#bucket, this.trouble, fresh] = [fresh, bucket, undefined, undefined];
      for (const key of this.#notices.keys()) this.onNotice?.(key);
      loaded();
    }
  }

  #note(key: string, notice: Notice): void {
    if (notice.revision <= this.get(key).revision) return;
    this.#notices.set(key, notice);
    this.onNotice?.(key);
  }
}
