import { isDeepStrictEqual } from 'node:util';
import type { Build, Conf } from '../../../sandbox/bundler/build.ts';
import { describeError, isTransient } from '../../../sandbox/platform/system-error.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { Mutex } from '../../base/mutex.ts';
import { entrySchema, VersionFiles, type Code, type Entry, type Index, type Pin } from './version-files.ts';

/** A larger build is dropped from memory once it is on disk. */
const MAX_CACHED_BYTES = 128 * 1024;
const RETRY_MS = 2000;

/** A plugin's code, with its number. */
export interface StoredVersion extends Entry {
  /** Holds the code until it is on disk. Small code stays cached. */
  cache: { code?: Code; isOnDisk?: boolean };
}

/** A stored version with the operator's conf, ready to run. */
export type Version = StoredVersion & Conf;

/** The plugin whose versions these are. */
interface HistoryOwner {
  readonly context: { readonly dataFolder: string };
  readonly tenant: { readonly name: string };
  readonly name: string;
  readonly limits: { readonly versions: number };
  readonly reporter: { line(level: 'warn', fields: object, text: string): void };
}

/**
 * A plugin's latest versions, for rollbacks and restarts. Every write brings the whole folder into line with this
 * object, builds first. So the index never lists a build that is not there, and a failed write is made up for by the next.
 */
export class History {
  pin: Pin | undefined;
  /** Oldest first. */
  versions: StoredVersion[] = [];
  readonly #plugin: HistoryOwner;
  readonly #files: VersionFiles;
  readonly #writes = new Mutex();
  /** The number of the version that was live last. */
  #live: number | undefined;
  /** The conf that it ran with, until that is on disk. */
  #unwrittenConf: Conf | undefined;
  #confHash: string | undefined;
  /** What `index.json` holds. */
  #written: Index = { versions: [], pin: undefined, live: null };
  #lastNumber = 0;
  #loading: Promise<void> | undefined;
  /** Set if the index could not be read. Nothing is written then, since a write would destroy the stored versions. */
  #damage: Error | undefined;
  #retry: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(plugin: HistoryOwner) {
    this.#plugin = plugin;
    this.#files = new VersionFiles(plugin.context.dataFolder, plugin.tenant.name, plugin.name);
  }

  /** Rejects only if the index cannot be read just now. Call again then. */
  load(): Promise<undefined> {
    return (this.#loading ??= this.#read()).then(() => undefined);
  }

  async #read(): Promise<void> {
    try {
      const { pin, versions = [], live } = (await this.#files.readIndex()) ?? {};
      this.pin = pin;
      this.versions = versions.map((entry) => ({ ...entry, cache: { isOnDisk: true } }));
      this.#lastNumber = versions.at(-1)?.number ?? 0;
      this.#live = live === null ? undefined : (live ?? pin?.live ?? versions.at(-1)?.number);
      this.#written = this.#index;
    } catch (error) {
      const { cause, message } = error as Error;
      if (!isTransient(cause)) return this.#complain((this.#damage = new DeployError('unavailable', message)));
      this.#loading = undefined;
      throw cause;
    }
  }

  find(number: number | undefined): StoredVersion | undefined {
    return this.versions.find((version) => version.number === number);
  }

  /** The version that was live last, and the conf that it had if that is known. */
  async lastGood(): Promise<{ version: StoredVersion; conf: Conf | undefined } | undefined> {
    const version = this.find(this.#live);
    return version && { version, conf: await this.#files.readConf().catch(() => undefined) };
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
    return { ...version, ...(version.cache.code ?? (await this.#files.readCode(version.number))) };
  }

  /** Stores a version that has started. The version runs even if it cannot be stored. */
  keep(version: Version, isLive: boolean): void {
    const { number, cache, conf, confHash } = version;
    if (!this.find(number) && cache.code)
      this.versions = [...this.versions, { ...entrySchema.parse(version), cache }].sort((a, b) => a.number - b.number);
    if (isLive) this.#live = number;
    if (isLive && confHash !== this.#confHash) this.#unwrittenConf = { conf, confHash };
    if (isLive) this.#confHash = confHash;
    this.#writeSoon();
  }

  /** Drops the oldest versions beyond `limits.versions`. Call when a change has succeeded. */
  prune(): void {
    const inUse = [this.#live, this.pin?.live, this.pin?.trial?.number];
    const dropped = this.versions
      .slice(0, -this.#plugin.limits.versions)
      .filter(({ number }) => !inUse.includes(number));
    if (dropped.length > 0) this.drop(dropped);
  }

  drop(dropped: StoredVersion[]): void {
    this.versions = this.versions.filter((version) => !dropped.includes(version));
    this.#writeSoon();
  }

  /** Lists the stored versions, once they are on disk. `read` returns a version's file. */
  async stored(): Promise<{ versions: Entry[]; read: (entry: Entry) => Promise<Uint8Array> }> {
    await this.#write();
    return { versions: this.#index.versions, read: ({ number }) => this.#files.readBuild(number) };
  }

  /** Replaces this node's versions with another node's, keeping their numbers. */
  async adopt(versions: Entry[], fetch: (entry: Entry) => Promise<Uint8Array>): Promise<void> {
    if (this.#damage) throw this.#damage;
    const isHere = ({ number, codeHash }: Entry): boolean =>
      this.find(number)?.codeHash === codeHash && this.find(number)?.cache.isOnDisk === true;
    // A number that stands for other code there leaves the index before its file is overwritten.
    this.versions = this.versions.filter((own) =>
      versions.every((entry) => entry.number !== own.number || entry.codeHash === own.codeHash),
    );
    await this.#write();
    await this.#writes.run(async () => {
      for (const entry of versions) if (!isHere(entry)) await this.#files.writeBuild(entry.number, await fetch(entry));
      this.versions = versions.map((entry) => ({ ...entry, cache: { isOnDisk: true } }));
      this.#lastNumber = versions.at(-1)?.number ?? 0;
    });
    await this.#write();
  }

  /** Rejects if the disk takes no index now. It is asked before a change that could not be stored is begun. */
  checkWritable(): Promise<void> {
    return this.#write({ always: true });
  }

  /** Rejects, and keeps the old pin, if the new one would not survive a restart. */
  async setPin(pin: Pin | undefined): Promise<void> {
    const before = this.pin;
    if (!pin && !before) return;
    this.pin = pin;
    try {
      await this.#write();
    } catch (error) {
      this.pin = before;
      throw error;
    }
  }

  /** Like {@link setPin}, for a pin that holds whether or not the disk takes it now. */
  setPinSoon(pin: Pin | undefined): void {
    this.pin = pin;
    this.#writeSoon();
  }

  /** The plugin's folder has gone, so a later folder of that name must not fall back on this code. */
  retire(): void {
    this.#live = undefined;
    this.setPinSoon(undefined);
  }

  async erase(): Promise<void> {
    this.pin = this.#live = this.#confHash = this.#unwrittenConf = this.#damage = undefined;
    this.versions = [];
    this.#written = this.#index;
    await this.#writes.run(() => this.#files.erase()).catch((error: unknown) => this.#complain(error));
  }

  /** Gives what is unwritten a last try. Nothing is written afterwards. */
  async close(): Promise<void> {
    if (this.#retry) this.#writeSoon();
    this.#isClosed = true;
    clearTimeout(this.#retry);
    await this.#writes.idle();
  }

  get #index(): Index {
    const versions = this.versions.map((each) => entrySchema.parse(each));
    return { versions, pin: this.pin, live: this.#live ?? null };
  }

  /** A failure is logged once, and the write is tried again until it succeeds. */
  #writeSoon(): void {
    if (this.#damage ?? this.#isClosed) return;
    this.#write().then(
      () => {
        clearTimeout(this.#retry);
        this.#retry = undefined;
      },
      (error: unknown) => {
        if (!this.#retry) this.#complain(error);
        clearTimeout(this.#retry);
        if (!this.#isClosed) this.#retry = setTimeout(() => this.#writeSoon(), RETRY_MS).unref();
      },
    );
  }

  #write({ always = false } = {}): Promise<void> {
    if (this.#damage) return Promise.reject(this.#damage);
    return this.#writes.run(async () => {
      const [index, conf] = [this.#index, this.#unwrittenConf];
      for (const version of this.versions) await this.#writeBuild(version);
      if (conf) await this.#files.writeConf(conf);
      if (conf === this.#unwrittenConf) this.#unwrittenConf = undefined;
      if (!always && isDeepStrictEqual(index, this.#written)) return;
      await this.#files.writeIndex(index);
      this.#written = index;
      await this.#files.keepOnly([...index.versions, ...this.versions].map(({ number }) => number));
    });
  }

  /** A listed build that is whole stays as it is, with the libraries of its day. A damaged one is replaced. */
  async #writeBuild({ number, codeHash, cache }: StoredVersion): Promise<void> {
    const { code, isOnDisk } = cache;
    if (isOnDisk === true || !code) return;
    const isListed = this.#written.versions.some((entry) => entry.number === number && entry.codeHash === codeHash);
    const isWhole = isListed && (await this.#files.readBuild(number).then(Boolean, () => false));
    if (!isWhole) await this.#files.writeBuild(number, code);
    cache.isOnDisk = true;
    if (code.defaults.length + code.script.length > MAX_CACHED_BYTES) cache.code = undefined;
  }

  #complain(error: unknown): void {
    this.#plugin.reporter.line('warn', {}, `its versions cannot be stored: ${describeError(error)}`);
  }
}
