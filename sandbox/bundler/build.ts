/** The work of a build thread: from a plugin's folders to all that the host needs to start a version of it. */
import { createHash } from 'node:crypto';
import { stop as stopEsbuild } from 'esbuild';
import type { ConfFiles } from '../contract/turn.ts';
import { unpack } from './archive.ts';
import { bundle } from './bundle.ts';
import { Allowance, BuildError, Folder } from './folder.ts';
import { readManifest, type Manifest } from './manifest.ts';
import { decodeText } from './text.ts';

export interface BuildOrder {
  folder: string;
  confFolder: string | undefined;
  /** The folder as messages and stack traces name it. */
  label: string;
  /** Whether the two folders may be links to anywhere, as the operator's may. */
  isTrusted: boolean;
  limits: { sourceSize: number; sourceFiles: number; buildTime: number };
  /** To be unpacked first into the folder, which must be empty. */
  archive?: Uint8Array;
}

export interface Build {
  /** Of the files that were read from the plugin's folder, and so the same under any release of the bundler. */
  codeHash: string;
  confHash: string;
  manifest: Manifest;
  /** A `PluginScript` as JSON. */
  script: Uint8Array;
  /** `ConfFiles` as JSON: the plugin's own, and the operator's, which lie over them. */
  defaults: string;
  conf: string;
}

export interface FreshBuild extends Build {
  /** The paths that were read in the plugin's folder. */
  files: string[];
}

export interface BuildFailure {
  error: string;
  limit?: BuildError['limit'];
}

export default async function build(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
  const { label, limits } = order;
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
  try {
    return await Promise.race([buildWithin(order, allowance), overdue]);
  } catch (error) {
    if (allowance.exceeded)
      return { error: `${label}: ${allowance.exceeded.message}`, limit: allowance.exceeded.limit };
    return error instanceof BuildError
      ? { error: error.message, limit: error.limit }
      : { error: `${label}: ${String(error)}` };
  } finally {
    clearTimeout(timer);
  }
}

async function buildWithin(order: BuildOrder, allowance: Allowance): Promise<FreshBuild> {
  const { label, confFolder, isTrusted, archive } = order;
  if (archive) await unpack(archive, order.folder, order.limits);
  const folder = Folder.open(order.folder, allowance, !isTrusted);
  if (!folder) throw new BuildError(`${label} is not a folder that can be read`);
  const manifest = readManifest(folder, label);
  const script = new TextEncoder().encode(JSON.stringify(await bundle(folder, label)));
  const defaults = readConf(folder, 'conf');
  const conf = readConf(confFolder === undefined ? undefined : Folder.open(confFolder, allowance, !isTrusted), '');
  if (allowance.exceeded) throw allowance.exceeded;
  const files = [...folder.digests.keys()].sort();
  const codeHash = hashOf(JSON.stringify(files.map((path) => [path, folder.digests.get(path)])));
  return { codeHash, confHash: hashOf(conf), manifest, script, defaults, conf, files };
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
