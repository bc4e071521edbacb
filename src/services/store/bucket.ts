/** The plugins' entries in a JetStream bucket: `tenant.slp.key`, with the time of expiry in a header. */
import { aborted } from 'node:util';
import { DeliverPolicy, jetstream, jetstreamManager, type JetStreamManager } from '@nats-io/jetstream';
import { headers, type MsgHdrs, type NatsConnection } from '@nats-io/transport-node';
import { dial, openBucket, REQUEST_MS, unlessOvertaken } from '../../nats/dial.ts';
import type { NatsSettings } from '../../nats/settings.ts';

const FORMAT = 1;
const EXPIRES = 'Slphost-Expires';
/** The header with which every NATS KV client marks a deleted key. */
const OPERATION = 'KV-Operation';
/** Room for the headers, which count towards the server's `max_payload`. */
const HEADER_BYTES = 256;
const ERASED_AT_ONCE = 16;

/** One write to one key. Revisions rise over the whole bucket. */
export interface Change {
  /** `tenant/slp` */
  owner: string;
  key: string;
  revision: number;
  /** `undefined` if the write deleted the key. */
  valueBytes: number | undefined;
  expires: number;
}

export interface Entry {
  /** 0 if the key has never been written. */
  revision: number;
  value: string | null;
  expires: number;
}

const expiryIn = (found: MsgHdrs | undefined): number => Number(found?.get(EXPIRES) || Infinity);

export class Bucket {
  readonly nats: NatsConnection;
  readonly #manager: JetStreamManager;
  readonly #name: string;

  static async open(settings: NatsSettings): Promise<Bucket> {
    const name = `${settings.name}-store`;
    const nats = await dial(settings, 'store');
    try {
      await openBucket(nats, name, settings.replicas, FORMAT);
      return new Bucket(nats, await jetstreamManager(nats, { timeout: REQUEST_MS }), name);
    } catch (error) {
      await nats.close();
      throw error;
    }
  }

  private constructor(nats: NatsConnection, manager: JetStreamManager, name: string) {
    this.nats = nats;
    this.#manager = manager;
    this.#name = name;
  }

  get maxValueBytes(): number {
    return (this.nats.info?.max_payload ?? Infinity) - HEADER_BYTES;
  }

  /** Returns the entry even if it has expired. */
  async read(owner: string, key: string): Promise<Entry> {
    const found = await this.#manager.streams.getMessage(this.#stream, { last_by_subj: this.#subject(owner, key) });
    const value = !found || found.header.has(OPERATION) ? null : Buffer.from(found.data).toString();
    return { revision: found?.seq ?? 0, value, expires: expiryIn(found?.header) };
  }

  /** With a `revision`, writes only if that is the key's latest, and otherwise resolves to `undefined`. */
  async write(
    owner: string,
    key: string,
    { value, expires, revision }: Omit<Entry, 'revision'> & { revision?: number },
  ): Promise<Change | undefined> {
    const options = { headers: headers(), timeout: REQUEST_MS };
    if (value === null) options.headers.set(OPERATION, 'DEL');
    else if (expires < Infinity) options.headers.set(EXPIRES, String(expires));
    if (revision !== undefined) options.headers.set('Nats-Expected-Last-Subject-Sequence', String(revision));
    const ack = await unlessOvertaken(
      this.#manager.jetstream().publish(this.#subject(owner, key), value ?? '', options),
    );
    return (
      ack && {
        owner,
        key,
        revision: ack.seq,
        valueBytes: value === null ? undefined : Buffer.byteLength(value),
        expires,
      }
    );
  }

  /** Erases revisions from the bucket without notifying other nodes. One that is already erased is no error. */
  async erase(revisions: number[]): Promise<void> {
    const { streams } = this.#manager;
    for (let at = 0; at < revisions.length && !this.nats.isClosed(); at += ERASED_AT_ONCE)
      await Promise.allSettled(
        revisions.slice(at, at + ERASED_AT_ONCE).map((each) => streams.deleteMessage(this.#stream, each, false)),
      );
  }

  /** The revision of the tenant's last write. */
  async lastRevision(tenant: string): Promise<number> {
    return (await this.#manager.streams.getMessage(this.#stream, { last_by_subj: this.#subjects(tenant) }))?.seq ?? 0;
  }

  /** The last write to each of a tenant's keys, and then every new one, without their values. */
  async *changes(tenant: string, stopped: AbortSignal): AsyncGenerator<Change> {
    const consumer = await jetstream(this.nats).consumers.get(this.#stream, {
      filter_subjects: this.#subjects(tenant),
      deliver_policy: DeliverPolicy.All,
      headers_only: true,
    });
    const messages = await consumer.consume({ max_messages: 2000 });
    void Promise.race([this.nats.closed(), aborted(stopped, messages)]).then(() => messages.stop());
    for await (const { subject, seq, headers: found } of messages) {
      const [, , , slp, key = ''] = subject.split('.');
      const valueBytes = found?.has(OPERATION) ? undefined : Number(found?.get('Nats-Msg-Size'));
      const owner = `${tenant}/${slp}`;
      yield {
        owner,
        key: Buffer.from(key, 'base64url').toString(),
        revision: seq,
        valueBytes,
        expires: expiryIn(found),
      };
    }
  }

  get #stream(): string {
    return `KV_${this.#name}`;
  }

  /** The key is encoded, since it may hold dots and wildcards. The names of tenants and plugins cannot. */
  #subject(owner: string, key: string): string {
    return `$KV.${this.#name}.${owner.replace('/', '.')}.${Buffer.from(key).toString('base64url')}`;
  }

  #subjects(tenant: string): string {
    return `$KV.${this.#name}.${tenant}.>`;
  }
}
