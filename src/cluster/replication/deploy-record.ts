/**
 * What the cluster stores for a plugin that was deployed through the API: a record in the KV bucket, and builds and an
 * archive in the object store.
 */
import { Objm, setSha256Backend, type ObjectStore } from '@nats-io/obj';
import { z } from 'zod';
import { entrySchema, trafficSplitSchema, type Entry } from '../../plugins/versions/version-files.ts';
import type { ClusterContext } from '../context.ts';

export const recordSchema = z.object({
  /** New for each change. */
  stamp: z.string(),
  /** Absent once the plugin has been deleted. */
  shares: trafficSplitSchema.optional(),
  versions: z.array(entrySchema),
  /** The stamp of the last upload. The plugin's folder must hold that upload's archive. */
  upload: z.string().optional(),
});

export type DeployRecord = z.output<typeof recordSchema>;

// The library's default backend would hash megabytes in JavaScript, on the main thread.
setSha256Backend('native');

/** The builds and the archive of one plugin. */
export class Objects {
  readonly #store: ObjectStore;
  readonly #key: string;

  static async open({ bus, settings }: ClusterContext, key: string): Promise<Objects> {
    const { name, replicas } = settings();
    if (!bus.nats) throw new Error('NATS cannot be reached');
    return new Objects(await new Objm(bus.nats).create(`${name}-plugins`, { replicas }), key);
  }

  private constructor(store: ObjectStore, key: string) {
    this.#store = store;
    this.#key = key;
  }

  build({ codeHash }: Entry): string {
    return `${this.#key}/build/${codeHash}`;
  }

  archive(upload: string): string {
    return `${this.#key}/archive/${upload}`;
  }

  of(record: DeployRecord | undefined): Set<string> {
    const builds = record?.versions.map((entry) => this.build(entry)) ?? [];
    return new Set(record?.upload ? [...builds, this.archive(record.upload)] : builds);
  }

  async get(name: string): Promise<Uint8Array> {
    const bytes = await this.#store.getBlob(name);
    if (!bytes) throw new Error(`NATS has no object ${name}`);
    return bytes;
  }

  async put(name: string, bytes: Uint8Array): Promise<void> {
    await this.#store.putBlob({ name }, bytes);
  }

  /**
   * Deletes the objects of `old` that `kept` does not need. Failures are ignored, since a leftover only takes space.
   */
  async prune(old: DeployRecord | undefined, kept: DeployRecord | undefined): Promise<void> {
    const needed = this.of(kept);
    await Promise.allSettled([...this.of(old)].flatMap((name) => (needed.has(name) ? [] : this.#store.delete(name))));
  }
}
