/** Unpacks an untrusted tar archive. Nothing is written until the whole archive has been read and validated. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync } from 'node:zlib';
import { extract } from 'tar-stream';
import { isTransient } from '../platform/system-error.ts';
import { Allowance, BuildError, type SourceLimits } from './folder.ts';

/** The bytes that tar adds to each file: two headers, the content of an extended header, and padding. */
const OVERHEAD_PER_FILE = 2048;
const OVERHEAD = 64 * 1024;
const MAX_PATH_LENGTH = 1024;

export async function unpack(archive: Uint8Array, folder: string, limits: SourceLimits): Promise<void> {
  const files = await filesIn(inflated(archive, limits), new Allowance(limits));
  const paths = [...files.keys()];
  // `tar` and `npm pack` often put everything inside one top-level folder, which is stripped.
  const top = `${paths[0]?.split('/', 1).join()}/`;
  const skipped = paths.every((path) => path.startsWith(top)) ? top.length : 0;
  for (const [path, bytes] of files) {
    // Top-level hidden files belong to whoever maintains the plugin's folder, so an upload does not replace them.
    if (path[skipped] === '.') continue;
    const target = join(folder, path.slice(skipped));
    try {
      mkdirSync(dirname(target), { recursive: true });
      writeFileSync(target, bytes, { flag: 'wx' });
    } catch (error) {
      if (isTransient(error)) throw error;
      throw new BuildError(`cannot unpack ${JSON.stringify(path)}: ${(error as NodeJS.ErrnoException).code}`);
    }
  }
}

function inflated(archive: Uint8Array, { sourceSize, sourceFiles }: SourceLimits): Buffer {
  if (archive[0] !== 0x1f || archive[1] !== 0x8b) return Buffer.from(archive);
  try {
    return gunzipSync(archive, {
      maxOutputLength: sourceSize + OVERHEAD + Math.min(sourceFiles * OVERHEAD_PER_FILE, 4 * sourceSize + 2 ** 20),
    });
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ERR_BUFFER_TOO_LARGE')
      throw new BuildError('the archive is damaged: it does not inflate');
    throw new BuildError(`the archive inflates to more than ${sourceSize} bytes (limits.sourceSize)`, 'sourceSize');
  }
}

async function filesIn(tar: Buffer, allowance: Allowance): Promise<Map<string, Buffer>> {
  const files = new Map<string, Buffer>();
  const entries = extract();
  entries.end(tar);
  try {
    for await (const entry of entries) {
      const { name, type } = entry.header;
      const parts = partsOf(name);
      const bytes = await buffer(entry);
      // macOS puts a file of attributes beside each entry.
      if (type === 'directory' || parts.at(-1)?.startsWith('._')) continue;
      if (type !== 'file') throw new BuildError(`the archive's ${JSON.stringify(name)} is a ${type}, not a file`);
      for (let depth = 1; depth < parts.length; depth++) allowance.spend(`${parts.slice(0, depth).join('/')}/`, 0);
      const path = parts.join('/');
      if (files.has(path)) throw new BuildError(`the archive has ${JSON.stringify(name)} twice`);
      allowance.spend(path, bytes.length);
      files.set(path, bytes);
    }
  } catch (error) {
    throw error instanceof BuildError ? error : new BuildError('it is not a whole tar or tar.gz archive');
  }
  if (files.size === 0) throw new BuildError('the archive has no file');
  return files;
}

function partsOf(name: string): string[] {
  const parts = name.split('/').filter((part) => part !== '' && part !== '.');
  if (name.length > MAX_PATH_LENGTH || /^\/|^\w:|[\\\p{Cc}]/u.test(name) || parts.includes('..'))
    throw new BuildError(`the archive's ${JSON.stringify(name.slice(0, 200))} is not a plain path inside it`);
  return parts;
}
