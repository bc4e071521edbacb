/**
 * A plugin's latest versions, kept under `data/versions/<tenant>/<name>/` so that it can be rolled back. `index.json`
 * lists them. `<number>.build` has three lines of JSON: the plugin's default conf, the operator's conf, and the script.
 */
import { readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import type { Build } from '../../sandbox/bundler/build.ts';
import { manifestSchema } from '../../sandbox/bundler/manifest.ts';
import { readStored, writeDurably } from '../durable.ts';
import type { Resources } from '../registry/resources.ts';
import { Serial } from '../serial.ts';

const FORMAT = 1;
/** A larger build is dropped from memory once it is on disk. */
const RESIDENT_BYTES = 128 * 1024;
const NEWLINE = 0x0a;

const entrySchema = z.object({
  number: z.int(),
  codeHash: z.string(),
  confHash: z.string(),
  manifest: manifestSchema,
  origin: z.enum(['folder', 'upload']),
  time: z.string(),
});

/** What runs in the place of the folder, for as long as that has the code that it had when the pin was set. */
const pinSchema = z.object({
  folder: z.object({ codeHash: z.string(), confHash: z.string() }).optional(),
  live: z.int(),
  trial: z.object({ number: z.int(), percent: z.number() }).optional(),
});

const indexSchema = z.object({ versions: z.array(entrySchema), pin: pinSchema.optional() });

export type Pin = z.output<typeof pinSchema>;

/** A build, with its number. */
export interface Release extends z.output<typeof entrySchema> {
  open: () => Promise<Build>;
}

export class History {
  pin: Pin | undefined;
  /** Oldest first. */
  releases: Release[] = [];
  readonly #plugin: Resources;
  readonly #folder: string;
  readonly #writes = new Serial();
  #lastNumber = 0;
  #loading: Promise<void> | undefined;
  /** Why nothing may be written: what is there could not be read, and would be lost. */
  #damage: Error | undefined;

  constructor(plugin: Resources) {
    this.#plugin = plugin;
    this.#folder = join(plugin.context.root, 'data/versions', plugin.tenant.name, plugin.name);
  }

  load(): Promise<void> {
    return (this.#loading ??= readStored(join(this.#folder, 'index.json'), FORMAT, indexSchema).then(
      (index) => {
        this.pin = index?.pin;
        this.releases = (index?.versions ?? []).map((entry) => ({ ...entry, open: () => this.#read(entry) }));
        this.#lastNumber = this.releases.at(-1)?.number ?? 0;
      },
      (error: unknown) => this.#complain((this.#damage = error as Error)),
    ));
  }

  find(number: number): Release | undefined {
    return this.releases.find((release) => release.number === number);
  }

  /** The same files as last time keep their number. */
  number(build: Build, origin: Release['origin']): Release {
    const { codeHash, confHash, manifest } = build;
    const newest = this.releases.at(-1);
    const open = (): Promise<Build> => Promise.resolve(build);
    if (newest?.codeHash === codeHash && newest.confHash === confHash) return { ...newest, open };
    return { number: ++this.#lastNumber, codeHash, confHash, manifest, origin, time: new Date().toISOString(), open };
  }

  /** Stores a release that has started. It runs whether or not that can be done. */
  keep(release: Release): void {
    const stored = this.find(release.number);
    if (stored) {
      if (stored.confHash === release.confHash) this.#write(() => this.#unload(release)).catch(() => undefined);
      return;
    }
    const inUse = [release.number, this.pin?.live, this.pin?.trial?.number];
    const all = [...this.releases, release].sort((a, b) => a.number - b.number);
    const dropped = all.slice(0, -this.#plugin.limits.versions).filter(({ number }) => !inUse.includes(number));
    this.releases = all.filter((each) => !dropped.includes(each));
    this.#write(async () => {
      const { defaults, conf, script } = await release.open();
      await writeDurably(this.#fileOf(release), [defaults, '\n', conf, '\n', script]);
      await this.#writeIndex();
      await this.#unload(release);
      await Promise.all(dropped.map((each) => rm(this.#fileOf(each), { force: true })));
    }).catch((error: unknown) => this.#complain(error));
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
    this.releases = [];
    return this.#write(() => rm(this.#folder, { recursive: true, force: true }));
  }

  written(): Promise<void> {
    return this.#writes.idle();
  }

  #write(job: () => Promise<void>): Promise<void> {
    return this.#damage ? Promise.reject(this.#damage) : this.#writes.run(job);
  }

  async #unload(release: Release): Promise<void> {
    const { defaults, conf, script } = await release.open();
    if (defaults.length + conf.length + script.length > RESIDENT_BYTES) release.open = () => this.#read(release);
  }

  #writeIndex(): Promise<void> {
    const index = { format: FORMAT, versions: this.releases, pin: this.pin };
    return writeDurably(join(this.#folder, 'index.json'), JSON.stringify(index, null, 2));
  }

  async #read(entry: z.output<typeof entrySchema>): Promise<Build> {
    const bytes = await readFile(this.#fileOf(entry));
    const first = bytes.indexOf(NEWLINE);
    const second = bytes.indexOf(NEWLINE, first + 1);
    if (second < 0 || bytes.at(-1) !== '}'.charCodeAt(0)) throw new Error(`${entry.number}.build is damaged`);
    const [defaults, conf] = [bytes.toString('utf8', 0, first), bytes.toString('utf8', first + 1, second)];
    const { codeHash, confHash, manifest } = entry;
    return { codeHash, confHash, manifest, defaults, conf, script: bytes.subarray(second + 1) };
  }

  #fileOf({ number }: { number: number }): string {
    return join(this.#folder, `${number}.build`);
  }

  #complain(error: unknown): void {
    this.#plugin.reporter.line('warn', {}, `its versions cannot be stored: ${(error as Error).message}`);
  }
}
