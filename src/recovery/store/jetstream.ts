/**
 * Snapshots in a JetStream bucket, for a cluster: `lease.<set>` and `slot.<set>.<number>`. A slot is cleared with an empty
 * value and then used again, so the bucket gathers no deletion markers.
 */
import { jetstreamManager, type JetStreamManager } from '@nats-io/jetstream';
import type { KV } from '@nats-io/kv';
import type { NatsConnection } from '@nats-io/transport-node';
import { dial, openBucket, REQUEST_MS, unlessOvertaken } from '../../nats/dial.ts';
import { publishAll } from '../../nats/publish-all.ts';
import type { NatsSettings } from '../../nats/settings.ts';
import { FORMAT, type Change, type Database, type Lease, type WriteResult } from './database.ts';

/** A lease that was renewed longer ago may have an heir, and is checked before any slot is written. */
const FRESH_MS = 1200;
const MAX_TRIES = 8;

interface Session {
  nats: NatsConnection;
  bucket: KV;
  manager: JetStreamManager;
  stream: string;
  /** The prefix of each key's subject. */
  prefix: string;
}

export class JetStreamSnapshots implements Database {
  readonly #settings: () => NatsSettings;
  #session: Session | undefined;
  #opening: Promise<Session> | undefined;
  #own: { set: string; revision: number; renewedAt: number } | undefined;
  /** The leases of sets that have been copied, which change no more. */
  #settled = new Map<string, Lease>();

  constructor(settings: () => NatsSettings) {
    this.#settings = settings;
  }

  /** The lease is renewed after the slots. If that succeeds, any heir will claim later, and so will read them. */
  async write(lease: Lease, changes: Change[]): Promise<WriteResult> {
    const { nats, bucket, prefix } = await this.#open();
    const isFresh = this.#own?.set === lease.set && Date.now() - this.#own.renewedAt < FRESH_MS;
    const before = isFresh || changes.length === 0 ? 'written' : await this.#renew(bucket, lease);
    if (before === 'taken') return before;
    await publishAll(
      nats,
      changes.map(([slot, json]) => [`${prefix}slot.${lease.set}.${slot}`, json]),
    );
    const after = await this.#renew(bucket, lease);
    return after === 'written' ? before : after;
  }

  async leases(): Promise<Lease[]> {
    const { bucket, manager, stream, prefix } = await this.#open();
    const { state } = await manager.streams.info(stream, { subjects_filter: `${prefix}lease.*` });
    const sets = Object.keys(state.subjects ?? {}).map((subject) => subject.slice(subject.lastIndexOf('.') + 1));
    const found = await Promise.all(
      sets.map(async (set) => this.#settled.get(set) ?? (await read(bucket, set))?.lease),
    );
    const leases = found.filter((lease) => lease !== undefined);
    this.#settled = new Map(leases.flatMap((lease) => (lease.copiedBy === undefined ? [] : [[lease.set, lease]])));
    return leases;
  }

  async claim(set: string, heir: string): Promise<boolean> {
    return (
      (await this.#amend(set, (lease) => (lease.heir === undefined ? { ...lease, heir } : undefined)))?.heir === heir
    );
  }

  async read(set: string): Promise<string[]> {
    const { bucket } = await this.#open();
    const entries = await bucket.history({ key: `slot.${set}.*` });
    const texts = new Map<string, string>();
    // The library waits for ever if its consumer is lost.
    let heardAt = performance.now();
    const watchdog = setInterval(
      () => performance.now() - heardAt > REQUEST_MS && entries.stop(new Error('timeout')),
      500,
    );
    try {
      for await (const entry of entries) {
        heardAt = performance.now();
        texts.set(entry.key, entry.string());
      }
    } finally {
      clearInterval(watchdog);
    }
    return [...texts.values()].filter((text) => text !== '');
  }

  async markCopied(set: string, copiedBy: string): Promise<void> {
    await this.#amend(set, (lease) => ({ ...lease, copiedBy }));
  }

  async erase(set: string, keepsLease: boolean): Promise<void> {
    const { manager, stream, prefix } = await this.#open();
    await manager.streams.purge(stream, { filter: `${prefix}slot.${set}.*` });
    if (!keepsLease) await manager.streams.purge(stream, { filter: `${prefix}lease.${set}` });
  }

  async close(): Promise<void> {
    await this.#session?.nats.close();
  }

  async #renew(bucket: KV, lease: Lease): Promise<WriteResult> {
    const { set } = lease;
    let previousSeq = this.#own?.set === set ? this.#own.revision : 0;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const renewedAt = Date.now();
      const revision = await unlessOvertaken(bucket.put(`lease.${set}`, JSON.stringify(lease), { previousSeq }));
      if (revision !== undefined) {
        this.#own = { set, revision, renewedAt };
        return previousSeq === 0 ? 'missing' : 'written';
      }
      // Without an heir, the other write was one of ours whose answer was lost.
      const found = await read(bucket, set);
      if (found?.lease.heir !== undefined) return 'taken';
      previousSeq = found?.revision ?? 0;
    }
    throw new Error(`the lease of ${set} keeps changing`);
  }

  /** `change` returns `undefined` to leave the lease as it is. Resolves to the lease as it then stands. */
  async #amend(set: string, change: (lease: Lease) => Lease | undefined): Promise<Lease | undefined> {
    const { bucket } = await this.#open();
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const found = await read(bucket, set);
      const next = found && change(found.lease);
      if (!next) return found?.lease;
      const put = bucket.put(`lease.${set}`, JSON.stringify(next), { previousSeq: found.revision });
      if ((await unlessOvertaken(put)) !== undefined) return next;
    }
    throw new Error(`the lease of ${set} keeps changing`);
  }

  async #open(): Promise<Session> {
    if (this.#session?.nats.isClosed() === false) return this.#session;
    return (this.#opening ??= connect(this.#settings())
      .then((session) => (this.#session = session))
      .finally(() => (this.#opening = undefined)));
  }
}

async function connect(settings: NatsSettings): Promise<Session> {
  const name = `${settings.name}-calls`;
  const nats = await dial(settings, 'calls');
  try {
    const bucket = await openBucket(nats, name, settings.replicas, FORMAT);
    const manager = await jetstreamManager(nats, { timeout: REQUEST_MS });
    return { nats, bucket, manager, stream: `KV_${name}`, prefix: `$KV.${name}.` };
  } catch (error) {
    await nats.close();
    throw error;
  }
}

async function read(bucket: KV, set: string): Promise<{ lease: Lease; revision: number } | undefined> {
  const entry = await bucket.get(`lease.${set}`);
  return entry?.operation === 'PUT' ? { lease: entry.json<Lease>(), revision: entry.revision } : undefined;
}
