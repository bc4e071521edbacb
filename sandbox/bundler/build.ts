/** The work of a build thread: turns a plugin's folders into a version that the host can start. */
import { createHash } from 'node:crypto';
import { stop as stopEsbuild } from 'esbuild';
import type { ConfFiles } from '../contract/boundary/turn.ts';
import { decodeText } from '../platform/text.ts';
import { unpack } from './archive.ts';
import { bundle } from './bundle.ts';
import { Allowance, BuildError, Folder, type SourceLimits } from './folder.ts';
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
}

/** A failed build. It includes the operator's conf, if that could be read. */
export interface BuildFailure extends Partial<Conf> {
  error: string;
  limit?: BuildError['limit'];
  source?: BuildError['source'];
}

export default async function build(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
  const { label, limits, confFolder, isTrusted } = order;
  const allowance = new Allowance(limits);
  let timer: NodeJS.Timeout | undefined;
  const overdue = new Promise<never>((_, reject) => {
    timer = setTimeout(() => {
      reject(
        new BuildError(`${label}: the build took more than ${limits.buildTime} ms (limits.buildTime)`, 'buildTime'),
      );
      // This thread has an esbuild process to itself, and the next build starts another.
      void stopEsbuild();
    }, limits.buildTime);
  });
  let operatorConf: Conf | undefined;
  try {
    const conf = readConf(confFolder === undefined ? undefined : Folder.open(confFolder, allowance, !isTrusted), '');
    operatorConf = { conf, confHash: hashOf(conf) };
    return { ...operatorConf, ...(await Promise.race([buildWithin(order, allowance), overdue])) };
  } catch (thrown) {
    const error = allowance.exceeded ?? thrown;
    const hasLabel = error instanceof BuildError && error !== allowance.exceeded;
    const message = error instanceof BuildError ? error.message : String(error);
    const { limit, source } = error as BuildError;
    return { ...operatorConf, error: hasLabel ? message : `${label}: ${message}`, limit, source };
  } finally {
    clearTimeout(timer);
  }
}

async function buildWithin(order: BuildOrder, allowance: Allowance): Promise<Omit<FreshBuild, keyof Conf>> {
  const { label, isTrusted, archive } = order;
  if (archive) await unpack(archive, order.folder, order.limits);
  const folder = Folder.open(order.folder, allowance, !isTrusted);
  if (!folder) throw new BuildError(`${label} is not a folder that can be read`);
  const manifest = readManifest(folder, label);
  const script = new TextEncoder().encode(JSON.stringify(await bundle(folder, label)));
  const defaults = readConf(folder, 'conf');
  if (allowance.exceeded) throw allowance.exceeded;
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
