/** The work of a build thread: from a plugin's folders to all that the host needs to start a version of it. */
import { createHash } from 'node:crypto';
import { stop as stopEsbuild } from 'esbuild';
import type { ConfFiles } from '../contract/turn.ts';
import { bundle } from './bundle.ts';
import { Allowance, BuildError, Folder } from './folder.ts';
import { decodeText } from './text.ts';

export interface BuildOrder {
  folder: string;
  confFolder: string;
  /** The folder as messages and stack traces name it. */
  label: string;
  /** Whether the two folders may be links to anywhere, as the operator's may. */
  isTrusted: boolean;
  limits: { sourceSize: number; sourceFiles: number; buildTime: number };
}

export interface Build {
  /** Differs between two builds if, and only if, the plugin could tell them apart. */
  hash: string;
  /** A `PluginScript` as JSON. */
  script: Uint8Array;
  /** `ConfFiles` as JSON. */
  conf: string;
}

export interface BuildFailure {
  error: string;
  limit?: BuildError['limit'];
}

export default async function build({
  folder: path,
  confFolder,
  label,
  isTrusted,
  limits,
}: BuildOrder): Promise<Build | BuildFailure> {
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
    const folder = Folder.open(path, allowance, !isTrusted);
    if (!folder) throw new BuildError(`${label} is not a folder that can be read`);
    const script = JSON.stringify(await Promise.race([bundle(folder, label), overdue]));
    // The operator's conf lies over the defaults that the plugin brings.
    const conf = JSON.stringify({
      ...readConf(folder, 'conf'),
      ...readConf(Folder.open(confFolder, allowance, !isTrusted), ''),
    });
    if (allowance.exceeded) throw allowance.exceeded;
    return {
      hash: createHash('sha256').update(script).update(conf).digest('hex'),
      script: new TextEncoder().encode(script),
      conf,
    };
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

function readConf(folder: Folder | undefined, under: string): ConfFiles {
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
  return files;
}
