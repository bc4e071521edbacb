import { mkdir, open, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { z } from 'zod';
import { describeError, isMissing } from '../../sandbox/platform/system-error.ts';
import { decodeText } from '../../sandbox/platform/text.ts';
import { OperatorError } from './operator-error.ts';

/** Puts a file's content, or a folder's list of names, on the disk. */
export async function sync(path: string): Promise<void> {
  const handle = await open(path);
  await handle.sync().finally(() => handle.close());
}

/** Makes a folder of the host's own, with its parents, so that they survive a power cut. */
export async function makeFolder(path: string): Promise<void> {
  const first = await mkdir(path, { recursive: true, mode: 0o700 });
  for (let made = path; first !== undefined && made.length >= first.length; made = dirname(made))
    await sync(dirname(made));
}

/**
 * Replaces a file atomically: after a crash it is the old one or the new one, and after an error it is the old one.
 * Writes to one path must not overlap.
 */
export async function writeDurably(path: string, content: string | (string | Uint8Array)[]): Promise<void> {
  await makeFolder(dirname(path));
  // The folder is opened first, so that a lack of descriptors cannot fail the write after the rename.
  const folder = await open(dirname(path));
  try {
    await writeFile(`${path}.new`, content, { mode: 0o600, flush: true });
    await rename(`${path}.new`, path);
    await folder.sync();
  } catch (error) {
    await rm(`${path}.new`, { force: true }).catch(() => undefined);
    throw error;
  } finally {
    await folder.close();
  }
}

/** Reads one of the host's own JSON files, and checks its `format`. Returns `undefined` if there is no such file. */
export async function readStored<Content>(
  path: string,
  format: number,
  schema: z.ZodType<Content>,
): Promise<Content | undefined> {
  let values: { format?: unknown } | null;
  try {
    values = JSON.parse(decodeText(await readFile(path))) as typeof values;
  } catch (error) {
    if (isMissing(error)) return undefined;
    if (!(error as NodeJS.ErrnoException).syscall) throw damaged(path, 'it is not whole JSON');
    throw Object.assign(new OperatorError(`${path} cannot be read: ${describeError(error)}`), { cause: error });
  }
  if (Number(values?.format) > format)
    throw new OperatorError(
      `${path} has format ${Number(values?.format)}, from a newer slphost; this one knows ${format}`,
    );
  const { data, error } = schema.safeParse(values);
  if (error) throw damaged(path, `${error.issues[0]?.path.join('.') || 'its top'} is wrong`);
  return data;
}

const damaged = (path: string, how: string): OperatorError =>
  new OperatorError(`${path} is damaged: ${how}. Restore it from a backup, or remove it`);
