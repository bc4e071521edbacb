import { randomUUID } from 'node:crypto';
import { join } from 'node:path';
import { z } from 'zod';
import { describeError } from '../../../sandbox/platform/system-error.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { readStored, writeDurably } from '../../base/durable.ts';
import { Mutex } from '../../base/mutex.ts';
import { NAME } from '../../config/units.ts';
import type { Replicator } from '../../plugins/versions/replicator.ts';
import { namesSchema } from '../../routing/alias-table.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import type { ClusterKv, KvValue } from '../membership/cluster-kv.ts';
import { Objects, recordSchema, type DeployRecord } from './deploy-record.ts';

const FILE = 'cluster.json';
const FORMAT = 1;
const takenSchema = z.object({
  taken: z.array(z.tuple([z.string(), recordSchema.pick({ stamp: true, upload: true })])),
});

/** A record that could not be applied is retried after this delay, which doubles with each failure. */
const FIRST_RETRY_MS = 2000;
const LONGEST_RETRY_MS = 300_000;

const OVERTAKEN = 'another node has changed it at the same moment, and that change stands';

/** Names of tenants and plugins have no dot and no wildcard, so they are one token each. */
const pluginKey = (tenant: Tenant, name: string): string => `plugin.${tenant.name}.${name}`;
const namesKey = (tenant: Tenant): string => `names.${tenant.name}`;

interface Change {
  /** The record that the KV bucket had when the change began. */
  before: DeployRecord | undefined;
  revision: number;
  archive: Uint8Array | undefined;
}

/** Replicates the changes made through the API to every node, by way of the cluster's KV bucket. */
export class Deploys implements Replicator {
  readonly #context: ClusterContext;
  readonly #kv: ClusterKv;
  readonly #path: string;
  readonly #saves = new Mutex();
  #saveRetry: NodeJS.Timeout | undefined;
  /** One change at a time for each tenant, whether the change is made here or comes from the KV bucket. */
  readonly #changes = new WeakMap<Tenant, Mutex>();
  /**
   * The records that this root has applied. They are saved so that a restart does not undo a later edit of a folder.
   */
  #applied = new Map<string, Pick<DeployRecord, 'stamp' | 'upload'>>();
  readonly #retries = new Map<string, { timer: NodeJS.Timeout; ms: number }>();
  /** The keys whose local change could not be replicated, and for which the KV bucket has no value to go back to. */
  readonly #unreplicated = new Set<string>();

  constructor(context: ClusterContext, kv: ClusterKv) {
    this.#context = context;
    this.#kv = kv;
    this.#path = join(context.dataFolder, FILE);
  }

  /** The plugins, as `tenant/name`, whose deploy on this node is not in step with the other nodes. */
  get behind(): string[] {
    return [...this.#retries.keys(), ...this.#unreplicated].map((key) => key.split('.').slice(1).join('/'));
  }

  async load(): Promise<void> {
    this.#applied = new Map((await readStored(this.#path, FORMAT, takenSchema))?.taken);
  }

  /** Applies every record in the KV bucket, and each change from now on. Call again when the tenants have changed. */
  async follow(): Promise<void> {
    this.#kv.onChange = (key) => void this.#catchUp(key);
    await Promise.all(this.#kv.keys('').map((key) => this.#catchUp(key)));
    // Publish aliases that predate the cluster. Otherwise the first change through another node would erase them.
    const { tenants, aliases } = this.#context;
    const unknown = tenants.all.filter(
      (tenant) => aliases.own(tenant).length > 0 && !this.#kv.get(namesKey(tenant)).text,
    );
    await Promise.allSettled(unknown.map((tenant) => this.names(tenant, () => Promise.resolve())));
  }

  stop(): void {
    this.#kv.onChange = undefined;
    clearTimeout(this.#saveRetry);
    for (const { timer } of this.#retries.values()) clearTimeout(timer);
  }

  plugin<Result>(tenant: Tenant, name: string, change: () => Promise<Result>, archive?: Uint8Array): Promise<Result> {
    const key = pluginKey(tenant, name);
    return this.#inTurn(tenant, async () => {
      const { revision } = await this.#read(key);
      const before = this.#record(key);
      // Go on if the cluster's version cannot start here: this change may be the upload that fixes it.
      await this.#applyPlugin(tenant, name, before).catch((error: unknown) => this.#planRetry(key, error));
      const result = await change();
      await this.#replicate(key, () => this.#publish(tenant, name, { before, revision, archive }));
      return result;
    });
  }

  names(tenant: Tenant, change: () => Promise<void>): Promise<void> {
    const key = namesKey(tenant);
    return this.#inTurn(tenant, async () => {
      const { revision } = await this.#read(key);
      await this.#applyNames(tenant);
      await change();
      const text = JSON.stringify({ names: this.#context.aliases.own(tenant) });
      await this.#replicate(key, () => this.#kv.write(key, text, revision));
    });
  }

  // From this node to the KV bucket.

  #read(key: string): Promise<KvValue> {
    return this.#kv.read(key).catch((error: unknown) => {
      throw new DeployError(
        'unavailable',
        `nothing has been changed, since the other nodes could not be told: ${(error as Error).message}`,
      );
    });
  }

  /** If the KV bucket does not accept the change, this node goes back to the bucket's value. */
  async #replicate(key: string, publish: () => Promise<boolean>): Promise<void> {
    const outcome = await publish().catch((error: unknown) => error as Error);
    if (outcome === true) return void this.#unreplicated.delete(key);
    if (this.#kv.get(key).text === undefined) this.#unreplicated.add(key);
    await this.#noteApplied(key, undefined);
    void this.#catchUp(key);
    if (outcome === false) throw new DeployError('conflict', OVERTAKEN);
    this.#context.log.error(`a change to ${key} has not reached the other nodes: ${outcome.message}`);
    throw new DeployError(
      'unavailable',
      `the other nodes could not be told, so make the change again: ${outcome.message}`,
    );
  }

  async #publish(tenant: Tenant, name: string, { before, revision, archive }: Change): Promise<boolean> {
    const key = pluginKey(tenant, name);
    const plugin = this.#context.plugins.of(tenant).get(name);
    const objects = await Objects.open(this.#context, key);
    const there = objects.of(before);
    const record: DeployRecord = { stamp: randomUUID(), versions: [] };
    await plugin?.rollout.changes.run(async () => {
      const { versions, read } = await plugin.scope.history.stored();
      Object.assign(record, {
        versions,
        shares: plugin.rollout.shares,
        upload: archive ? record.stamp : before?.upload,
      });
      for (const entry of versions)
        if (!there.has(objects.build(entry))) await objects.put(objects.build(entry), await read(entry));
    });
    if (archive) await objects.put(objects.archive(record.stamp), archive);
    const isWritten = await this.#kv.write(key, JSON.stringify(record), revision);
    if (isWritten) await this.#noteApplied(key, record);
    // The write may still take effect later, so its objects must not be pruned.
    if (!isWritten && this.#kv.get(key).revision === revision) throw new Error('JetStream has refused the write');
    await objects.prune(isWritten ? before : record, this.#record(key));
    if (!plugin) await this.#forgetOldDeletions(tenant);
    return isWritten;
  }

  /** A deletion's record is kept for nodes that join later. A tenant keeps at most `limits.plugins` such records. */
  async #forgetOldDeletions(tenant: Tenant): Promise<void> {
    const kv = this.#kv;
    const deleted = kv.keys(pluginKey(tenant, '')).filter((key) => !this.#record(key)?.shares);
    const newestFirst = deleted.sort((a, b) => kv.get(b).revision - kv.get(a).revision);
    for (const key of newestFirst.slice(tenant.settings.limits.plugins)) await kv.erase(key).catch(() => undefined);
  }

  // From the KV bucket to this node.

  async #catchUp(key: string): Promise<void> {
    const [kind, owner = '', name = ''] = key.split('.');
    const tenant = this.#context.tenants.get(owner);
    if (!tenant || !(kind === 'names' || (kind === 'plugin' && NAME.test(name)))) return;
    await this.#inTurn(tenant, () =>
      kind === 'names' ? this.#applyNames(tenant) : this.#applyPlugin(tenant, name, this.#record(key)),
    ).catch((error: unknown) => this.#planRetry(key, error));
  }

  async #applyNames(tenant: Tenant): Promise<void> {
    const { text } = this.#kv.get(namesKey(tenant));
    if (text) await this.#context.aliases.adopt(tenant, namesSchema.parse(JSON.parse(text)).names);
    this.#stopRetrying(namesKey(tenant));
  }

  async #applyPlugin(tenant: Tenant, name: string, record: DeployRecord | undefined): Promise<void> {
    const { registry, log } = this.#context;
    const key = pluginKey(tenant, name);
    const taken = this.#applied.get(key);
    const plugin = this.#context.plugins.of(tenant).get(name);
    if (!record || record.stamp === taken?.stamp) return this.#stopRetrying(key);
    const { versions, shares, upload } = record;
    if (shares) {
      if (!plugin && upload === undefined)
        throw new Error('this node has no folder of it, and it has never been uploaded');
      const objects = await Objects.open(this.#context, key);
      const isNew = upload !== undefined && (upload !== taken?.upload || !plugin);
      const archive = isNew ? await objects.get(objects.archive(upload)) : undefined;
      await registry.adopt(tenant, name, {
        versions,
        shares,
        archive,
        fetch: (entry) => objects.get(objects.build(entry)),
      });
    } else if (plugin) {
      await registry.delete(plugin, { keepsEdits: true });
    }
    await this.#noteApplied(key, record);
    log.info({ tenant: tenant.name, slp: name, version: shares?.live }, 'in step with the cluster');
  }

  #planRetry(key: string, error: unknown): void {
    const [, tenant, slp] = key.split('.');
    const last = this.#retries.get(key);
    const ms = last ? Math.min(2 * last.ms, LONGEST_RETRY_MS) : FIRST_RETRY_MS;
    if (!this.#kv.onChange) return;
    clearTimeout(last?.timer);
    this.#retries.set(key, { ms, timer: setTimeout(() => void this.#catchUp(key), ms) });
    this.#context.log.error({ tenant, slp }, `cannot take up the cluster's change: ${(error as Error).message}`);
  }

  #stopRetrying(key: string): void {
    clearTimeout(this.#retries.get(key)?.timer);
    this.#retries.delete(key);
  }

  #record(key: string): DeployRecord | undefined {
    const { text } = this.#kv.get(key);
    return text === undefined ? undefined : recordSchema.parse(JSON.parse(text));
  }

  #noteApplied(key: string, record: DeployRecord | undefined): Promise<void> {
    this.#stopRetrying(key);
    if (record) this.#unreplicated.delete(key);
    if (record) this.#applied.set(key, { stamp: record.stamp, upload: record.upload });
    // Also forget the keys that the KV bucket no longer has.
    for (const each of this.#applied.keys())
      if (each === key ? !record : !this.#kv.get(each).text) this.#applied.delete(each);
    return this.#save();
  }

  /** The change itself has been made, so a failure here must not fail it. A restart would only apply the record again. */
  async #save(): Promise<void> {
    const write = (): Promise<void> =>
      writeDurably(this.#path, JSON.stringify({ format: FORMAT, taken: [...this.#applied] }));
    const failure = await this.#saves.run(write).catch(describeError);
    if (failure && !this.#saveRetry) this.#context.log.warn(`${this.#path} cannot be written: ${failure}`);
    clearTimeout(this.#saveRetry);
    this.#saveRetry = failure && this.#kv.onChange ? setTimeout(() => void this.#save(), FIRST_RETRY_MS) : undefined;
  }

  #inTurn<Result>(tenant: Tenant, work: () => Promise<Result>): Promise<Result> {
    const mutex = this.#changes.get(tenant) ?? new Mutex();
    this.#changes.set(tenant, mutex);
    return mutex.run(work);
  }
}
