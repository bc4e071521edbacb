/** The work of a build thread: turns a plugin's folders into a version that the host can start. */
import { createHash } from 'node:crypto';
import { stop as stopEsbuild, transform } from 'esbuild';
import type { PluginScript } from '../contract/boundary/script.ts';
import type { ConfFiles } from '../contract/boundary/turn.ts';
import { afterRunning } from '../platform/running-time.ts';
import { describeError, isTransient } from '../platform/system-error.ts';
import { decodeText } from '../platform/text.ts';
import { unpack } from './archive.ts';
import { bundle } from './bundle.ts';
import { Allowance, BuildError, Folder, type SourceLimits } from './folder.ts';
import { stampOf, type Inputs } from './inputs.ts';
import { readManifest, type Manifest } from './manifest.ts';

export interface BuildOrder {
  folder: string;
  confFolder: string | undefined;
  /** The folder as messages and stack traces name it. */
  label: string;
  /** Whether `folder` and `confFolder` may be symbolic links to anywhere. The operator's own folders may. */
  isTrusted: boolean;
  limits: SourceLimits & { buildTime: number };
  /** An uploaded archive, which is first unpacked into `folder`. The folder must be empty. */
  archive?: Uint8Array;
}

/** The operator's conf for a plugin: `ConfFiles` as JSON. */
export interface Conf {
  conf: string;
  confHash: string;
}

export interface Build extends Conf {
  /** A hash of the files read from the plugin's folder. It does not change when the bundler is upgraded. */
  codeHash: string;
  manifest: Manifest;
  /** A `PluginScript` as JSON. */
  script: Uint8Array;
  /** The plugin's own `ConfFiles` as JSON. The operator's conf overrides them. */
  defaults: string;
}

export interface FreshBuild extends Build {
  /** The paths that were read in the plugin's folder. */
  files: string[];
  inputs: Inputs;
}

/** A failed build. It includes the operator's conf, if that could be read. */
export interface BuildFailure extends Partial<Conf> {
  error: string;
  limit?: BuildError['limit'];
  source?: BuildError['source'];
  /** Whether the cause is the machine's and not the plugin's, so that the same files may build later. */
  isTransient?: boolean;
  inputs?: Inputs;
}

export default async function build(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
  const { label, limits, confFolder, isTrusted } = order;
  const allowance = new Allowance(limits);
  let isOverdue = false;
  let cancel = (): void => undefined;
  const overdue = new Promise<never>((_, reject) => {
    cancel = afterRunning(limits.buildTime, () => {
      isOverdue = true;
      reject(
        new BuildError(`${label}: the build took more than ${limits.buildTime} ms (limits.buildTime)`, 'buildTime'),
      );
      // This thread has an esbuild process to itself, and the next build starts another.
      void stopEsbuild();
    });
  });
  let operatorConf: Conf | undefined;
  try {
    const conf = readConf(confFolder === undefined ? undefined : Folder.open(confFolder, allowance, !isTrusted), '');
    operatorConf = { conf, confHash: hashOf(conf) };
    const built = await Promise.race([buildWithin(order, allowance, () => isOverdue), overdue]);
    return { ...operatorConf, ...built, inputs: allowance.recorder.inputs };
  } catch (thrown) {
    return { ...operatorConf, ...failureOf(thrown, label, allowance), inputs: allowance.recorder.inputs };
  } finally {
    cancel();
  }
}

/** Rejects if esbuild cannot run. */
export async function selfTest(): Promise<void> {
  if (await isEsbuildAlive()) return;
  await transform('');
}

/** The stamp that each of these lists of inputs has now, and the milliseconds that it took to find them. */
export function stampInputs(lists: string[]): { stamps: string[]; ms: number } {
  const startedAt = performance.now();
  return { stamps: lists.map(stampOf), ms: performance.now() - startedAt };
}

class EsbuildLost extends Error {}

/** esbuild never replaces a process that has died. It starts a new one only after `stop`. */
async function isEsbuildAlive(): Promise<boolean> {
  try {
    await transform('');
    return true;
  } catch {
    await stopEsbuild();
    return false;
  }
}

function failureOf(thrown: unknown, label: string, { systemError, exceeded }: Allowance): BuildFailure {
  if (systemError !== undefined || isTransient(thrown) || thrown instanceof EsbuildLost)
    return { error: `${label}: ${describeError(systemError ?? thrown)}`, isTransient: true };
  const error = exceeded ?? thrown;
  if (!(error instanceof BuildError)) return { error: `${label}: ${String(error)}` };
  const { message, limit, source } = error;
  return { error: error === exceeded ? `${label}: ${message}` : message, limit, source };
}

/** An esbuild process may have died since the last build, or during this one. A new one gets a second try. */
async function bundleWithRestart(folder: Folder, label: string, isOverdue: () => boolean): Promise<PluginScript> {
  for (let tries = 1; ; tries++) {
    try {
      return await bundle(folder, label);
    } catch (error) {
      if (isOverdue() || (await isEsbuildAlive())) throw error;
      if (tries === 2) throw new EsbuildLost('the esbuild process has ended, or cannot start');
    }
  }
}

async function buildWithin(
  order: BuildOrder,
  allowance: Allowance,
  isOverdue: () => boolean,
): Promise<Omit<FreshBuild, keyof Conf | 'inputs'>> {
  const { label, isTrusted, archive } = order;
  if (archive) await unpack(archive, order.folder, order.limits);
  const folder = Folder.open(order.folder, allowance, !isTrusted);
  if (!folder) throw new BuildError(`${label} is not a folder that can be read`);
  const manifest = readManifest(folder, label);
  const script = new TextEncoder().encode(JSON.stringify(await bundleWithRestart(folder, label, isOverdue)));
  const defaults = readConf(folder, 'conf');
  if (allowance.exceeded ?? allowance.systemError) throw new BuildError('a file could not be read');
  const files = [...folder.digests.keys()].sort();
  const codeHash = hashOf(JSON.stringify(files.map((path) => [path, folder.digests.get(path)])));
  return { codeHash, manifest, script, defaults, files };
}

const hashOf = (text: string): string => createHash('sha256').update(text).digest('hex');

function readConf(folder: Folder | undefined, under: string): string {
  const files: ConfFiles = {};
  for (const path of folder?.files(under) ?? []) {
    const bytes = folder?.read(path);
    if (!bytes) continue;
    const name = under === '' ? path : path.slice(under.length + 1);
    try {
      files[name] = decodeText(bytes);
    } catch (error) {
      files[name] = { error: (error as Error).message };
    }
  }
  return JSON.stringify(files);
}
