import { createReadStream } from 'node:fs';
import { open, readdir, type FileHandle } from 'node:fs/promises';
import { join } from 'node:path';
import { makeFolder, sync } from '../../base/durable.ts';
import { OperatorError } from '../../base/operator-error.ts';

/** The names of the CDR files, oldest first. */
export async function cdrFiles(folder: string): Promise<string[]> {
  const names = await readdir(folder).catch((error: unknown) => {
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT') return [];
    throw new OperatorError(`cannot read the CDRs: ${message}`);
  });
  return names.filter((name) => /^cdr-.*\.jsonl$/.test(name)).sort();
}

/** Parses each line from byte `start` on. A line that is not JSON gives `undefined`. */
export async function* jsonLines<Line>(path: string, start = 0): AsyncGenerator<Line | undefined> {
  for await (const line of linesOf(path, start)) {
    if (line.trim() === '') continue;
    try {
      yield JSON.parse(line.trim()) as Line;
    } catch {
      yield undefined;
    }
  }
}

/** Splits only at LF. `readline` would also split at U+2028, which JSON does not escape. */
async function* linesOf(path: string, start: number): AsyncGenerator<string> {
  let rest = '';
  for await (const chunk of createReadStream(path, { start, encoding: 'utf8' })) {
    const lines = (rest + (chunk as string)).split('\n');
    rest = lines.pop() ?? '';
    yield* lines;
  }
  yield rest;
}

/** No line of a CDR file is longer than this. */
const TAIL_BYTES = 256 * 1024;

/** Truncates a last line that has no newline. Returns the number of bytes removed. */
export async function repairTail(path: string): Promise<number> {
  const file = await open(path, 'r+');
  try {
    const { size } = await file.stat();
    const length = Math.min(size, TAIL_BYTES);
    const { buffer } = await file.read(Buffer.alloc(length), 0, length, size - length);
    const torn = length - buffer.lastIndexOf('\n') - 1;
    if (torn > 0) await file.truncate(size - torn);
    return torn;
  } finally {
    await file.close();
  }
}

/** A file that only grows, by whole lines. */
export class LineFile {
  size: number;
  readonly #handle: FileHandle;

  static async open(folder: string, name: string): Promise<LineFile> {
    await makeFolder(folder);
    const handle = await open(join(folder, name), 'a', 0o640);
    try {
      // Syncing the folder puts the file's name on disk too.
      await sync(folder);
      return new LineFile(handle, (await handle.stat()).size);
    } catch (error) {
      await handle.close();
      throw error;
    }
  }

  private constructor(handle: FileHandle, size: number) {
    this.#handle = handle;
    this.size = size;
  }

  /** Resolves when the lines are on disk. If it rejects, none of them is in the file. */
  async append(lines: string[]): Promise<void> {
    const bytes = Buffer.from(lines.join(''));
    try {
      await this.#handle.appendFile(bytes);
      await this.#handle.datasync();
      this.size += bytes.length;
    } catch (error) {
      await this.#handle.truncate(this.size).catch(() => undefined);
      throw error;
    }
  }

  close(): Promise<void> {
    return this.#handle.close();
  }
}
