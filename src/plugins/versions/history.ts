/**
 * A plugin's latest versions, kept under `data/versions/<tenant>/<name>/` for rollbacks. `index.json` lists the
 * versions. `<number>.build` has two lines of JSON: the plugin's default conf, and the script.
 */
import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import type { Build, Conf } from '../../../sandbox/bundler/build.ts';
import { manifestSchema } from '../../../sandbox/bundler/manifest.ts';
import { readStored, writeDurably } from '../../base/durable.ts';
import { Mutex } from '../../base/mutex.ts';

const FORMAT = 1;
/** A larger build is dropped from memory once it is on disk. */
const MAX_CACHED_BYTES = 128 * 1024;
const NEWLINE = 0x0a;

export const entrySchema = z.object({
  number: z.int(),
  codeHash: z.string(),
  /** The version that was live when this version was deployed. */
  previous: z.int().optional(),
  manifest: manifestSchema,
  origin: z.enum(['folder', 'upload']),
  time: z.string(),
});

/** Which versions get the new dialogues. */
export const trafficSplitSchema = z.object({
  live: z.int(),
  trial: z.object({ number: z.int(), percent: z.number() }).optional(),
});

/** The versions that run in the place of the folder's code. The pin holds while the folder's code has `codeHash`. */
const pinSchema = trafficSplitSchema.extend({ codeHash: z.string().optional() });

const indexSchema = z.object({ versions: z.array(entrySchema), pin: pinSchema.optional() });

export type Entry = z.output<typeof entrySchema>;
export type TrafficSplit = z.output<typeof trafficSplitSchema>;
export type Pin = z.output<typeof pinSchema>;

type Code = Pick<Build, 'script' | 'defaults'>;

/** A plugin's code, with its number. */
export interface StoredVersion extends Entry {
  /** Holds the code until it is on disk. Small code stays cached. */
  cache: { code?: Code };
}

/** A stored version with the operator's current conf, ready to run. */
export type Version = StoredVersion & Conf;

const folderOf = (root: string, tenant: string, name: string): string => join(root, 'data/versions', tenant, name);

/** Whether a host on this root would run a stored version in the place of this code. */
export async function isPinnedAgainst(root: string, tenant: string, name: string, codeHash: string): Promise<boolean> {
  const index = await readStored(join(folderOf(root, tenant, name), 'index.json'), FORMAT, indexSchema).catch(
    () => undefined,
  );
  return index?.pin?.codeHash === codeHash;
}

/** The plugin whose versions these are. */
interface HistoryOwner {
  readonly context: { readonly root: string };
  readonly tenant: { readonly name: string };
  readonly name: string;
  readonly limits: { readonly versions: number };
  readonly reporter: { line(level: 'warn', fields: object, text: string): void };
}

export class History {
  pin: Pin | undefined;
  /** Oldest first. */
  versions: StoredVersion[] = [];
  readonly #plugin: HistoryOwner;
  readonly #folder: string;
  readonly #writes = new Mutex();
  #lastNumber = 0;
  #loading: Promise<void> | undefined;
  /** Set if the index could not be read. Nothing is written then, since a write would destroy the stored versions. */
  #damage: Error | undefined;

  constructor(plugin: HistoryOwner) {
    this.#plugin = plugin;
    this.#folder = folderOf(plugin.context.root, plugin.tenant.name, plugin.name);
  }

  load(): Promise<void> {
    return (this.#loading ??= readStored(join(this.#folder, 'index.json'), FORMAT, indexSchema).then(
      (index) => {
        this.pin = index?.pin;
        this.versions = (index?.versions ?? []).map((entry) => ({ ...entry, cache: {} }));
        this.#lastNumber = this.versions.at(-1)?.number ?? 0;
      },
      (error: unknown) => this.#complain((this.#damage = error as Error)),
    ));
  }

  find(number: number): StoredVersion | undefined {
    return this.versions.find((version) => version.number === number);
  }

  /** Numbers a build. A build with the code of the newest version keeps that version's number. */
  number(
    { codeHash, manifest, script, defaults }: Build,
    origin: StoredVersion['origin'],
    previous: number | undefined,
  ): StoredVersion {
    const newest = this.versions.at(-1);
    const cache = { code: { script, defaults } };
    if (newest?.codeHash === codeHash) return Object.assign(newest, { cache });
    return { number: ++this.#lastNumber, codeHash, previous, manifest, origin, time: new Date().toISOString(), cache };
  }

  async open(version: Version): Promise<Build> {
    return { ...version, ...(version.cache.code ?? (await this.#read(version))) };
  }

  /** Stores a version that has started. The version runs even if it cannot be stored. */
  keep({ number, codeHash, previous, manifest, origin, time, cache }: Version): void {
    const { code } = cache;
    const isNew = !this.find(number);
    if (!code) return;
    const inUse = [number, this.pin?.live, this.pin?.trial?.number];
    const all = [...this.versions, ...(isNew ? [{ number, codeHash, previous, manifest, origin, time, cache }] : [])];
    const dropped = all.slice(0, -this.#plugin.limits.versions).filter((each) => !inUse.includes(each.number));
    this.versions = all.filter((each) => !dropped.includes(each)).sort((a, b) => a.number - b.number);
    this.#write(async () => {
      if (isNew) await writeDurably(this.#fileOf({ number }), [code.defaults, '\n', code.script]);
      if (isNew || dropped.length > 0) await this.#writeIndex();
      if (code.defaults.length + code.script.length > MAX_CACHED_BYTES) cache.code = undefined;
      await Promise.all(dropped.map((each) => rm(this.#fileOf(each), { force: true })));
    }).catch((error: unknown) => this.#complain(error));
  }

  /** Lists the stored versions, once all pending writes have finished. `read` returns a version's file. */
  async stored(): Promise<{ versions: Entry[]; read: (entry: Entry) => Promise<Uint8Array> }> {
    await this.written();
    return { versions: this.#entries, read: (entry) => readFile(this.#fileOf(entry)) };
  }

  /** Replaces this node's versions with another node's, keeping their numbers. */
  adopt(versions: Entry[], fetch: (entry: Entry) => Promise<Uint8Array>): Promise<void> {
    return this.#write(async () => {
      const before = this.versions;
      for (const entry of versions)
        if (this.find(entry.number)?.codeHash !== entry.codeHash)
          await writeDurably(this.#fileOf(entry), [await fetch(entry)]);
      this.versions = versions.map((entry) => ({ ...entry, cache: {} }));
      this.#lastNumber = this.versions.at(-1)?.number ?? 0;
      await this.#writeIndex();
      for (const old of before) if (!this.find(old.number)) await rm(this.#fileOf(old), { force: true });
    });
  }

  /** Rejects if the pin would not survive a restart. */
  async setPin(pin: Pin | undefined): Promise<void> {
    if (!pin && !this.pin) return;
    this.pin = pin;
    await this.#write(() => this.#writeIndex());
  }

  /** Does not wait for the disk. */
  unpin(): void {
    this.setPin(undefined).catch((error: unknown) => this.#complain(error));
  }

  erase(): Promise<void> {
    this.pin = undefined;
    this.versions = [];
    return this.#write(() => rm(this.#folder, { recursive: true, force: true }));
  }

  written(): Promise<void> {
    return this.#writes.idle();
  }

  get #entries(): Entry[] {
    return this.versions.map((each) => entrySchema.parse(each));
  }

  #write(job: () => Promise<void>): Promise<void> {
    return this.#damage ? Promise.reject(this.#damage) : this.#writes.run(job);
  }

  #writeIndex(): Promise<void> {
    const index = { format: FORMAT, versions: this.#entries, pin: this.pin };
    return writeDurably(join(this.#folder, 'index.json'), JSON.stringify(index, null, 2));
  }

  async #read(stored: StoredVersion): Promise<Code> {
    const bytes = await readFile(this.#fileOf(stored));
    const end = bytes.indexOf(NEWLINE);
    if (end < 0 || bytes.at(-1) !== '}'.charCodeAt(0)) throw new Error(`${stored.number}.build is damaged`);
    return { defaults: bytes.toString('utf8', 0, end), script: bytes.subarray(end + 1) };
  }

  #fileOf({ number }: { number: number }): string {
    return join(this.#folder, `${number}.build`);
  }

  #complain(error: unknown): void {
    this.#plugin.reporter.line('warn', {}, `its versions cannot be stored: ${(error as Error).message}`);
  }
}
