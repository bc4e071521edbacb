/**
 * The files under `data/versions/<tenant>/<name>/`. `index.json` lists the versions. `<number>.build` has two lines of
 * JSON: the plugin's default conf, and the script. `conf.json` has the operator's conf as it last ran.
 */
import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import type { Build, Conf } from '../../../sandbox/bundler/build.ts';
import { manifestSchema } from '../../../sandbox/bundler/manifest.ts';
import { readStored, writeDurably } from '../../base/durable.ts';

const FORMAT = 1;
const NEWLINE = 0x0a;
/** A script's JSON ends with its source map, which is JSON in a string. These bytes occur nowhere else in it. */
const END_OF_SCRIPT = '}"}';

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

const indexSchema = z.object({
  versions: z.array(entrySchema),
  pin: pinSchema.optional(),
  /** The version that was live last; `null` if the plugin's folder was removed. An older slphost did not write it. */
  live: z.int().nullable().optional(),
});

const confSchema = z.object({ conf: z.string(), confHash: z.string() });

export type Entry = z.output<typeof entrySchema>;
export type TrafficSplit = z.output<typeof trafficSplitSchema>;
export type Pin = z.output<typeof pinSchema>;
export type Index = z.output<typeof indexSchema>;
export type Code = Pick<Build, 'script' | 'defaults'>;

export class VersionFiles {
  readonly #folder: string;

  constructor(dataFolder: string, tenant: string, name: string) {
    this.#folder = join(dataFolder, 'versions', tenant, name);
  }

  readIndex(): Promise<Index | undefined> {
    return readStored(join(this.#folder, 'index.json'), FORMAT, indexSchema);
  }

  writeIndex(index: Index): Promise<void> {
    return writeDurably(join(this.#folder, 'index.json'), JSON.stringify({ format: FORMAT, ...index }, null, 2));
  }

  readConf(): Promise<Conf | undefined> {
    return readStored(join(this.#folder, 'conf.json'), FORMAT, confSchema);
  }

  writeConf({ conf, confHash }: Conf): Promise<void> {
    return writeDurably(join(this.#folder, 'conf.json'), JSON.stringify({ format: FORMAT, conf, confHash }));
  }

  /** Rejects if the file is cut short, or has the zeros that a crash of the machine can leave. */
  async readBuild(number: number): Promise<Buffer> {
    const bytes = await readFile(join(this.#folder, `${number}.build`));
    const ending = bytes.toString('latin1', Math.max(bytes.length - END_OF_SCRIPT.length, 0));
    if (!bytes.includes(NEWLINE) || ending !== END_OF_SCRIPT || bytes.includes(0))
      throw new Error(`${number}.build is damaged`);
    return bytes;
  }

  async readCode(number: number): Promise<Code> {
    const bytes = await this.readBuild(number);
    const end = bytes.indexOf(NEWLINE);
    return { defaults: bytes.toString('utf8', 0, end), script: bytes.subarray(end + 1) };
  }

  writeBuild(number: number, build: Code | Uint8Array): Promise<void> {
    const parts = build instanceof Uint8Array ? [build] : [build.defaults, '\n', build.script];
    return writeDurably(join(this.#folder, `${number}.build`), parts);
  }

  /** Removes every other build, and what a crash has left of one. A file that stays only takes space. */
  async keepOnly(numbers: number[]): Promise<void> {
    const isSpare = (name: string): boolean => /^\d+\.build(\.new)?$/.test(name) && !numbers.includes(parseInt(name));
    const names = await readdir(this.#folder).catch(() => []);
    await Promise.allSettled(names.filter(isSpare).map((name) => rm(join(this.#folder, name))));
  }

  /** The index goes first, so that it never lists a build that has gone. */
  async erase(): Promise<void> {
    await rm(join(this.#folder, 'index.json'), { force: true });
    await rm(this.#folder, { recursive: true, force: true });
  }
}
