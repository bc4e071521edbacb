import { mkdir, open, readFile, rename, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import type { z } from 'zod';
import { decodeText } from '../../sandbox/platform/text.ts';
import { OperatorError } from './operator-error.ts';

/** Replaces a file atomically: after a crash it is the old one or the new one. Writes to one path must not overlap. */
export async function writeDurably(path: string, content: string | (string | Uint8Array)[]): Promise<void> {
  await mkdir(dirname(path), { recursive: true, mode: 0o700 });
  await writeFile(`${path}.new`, content, { mode: 0o600, flush: true });
  await rename(`${path}.new`, path);
  const folder = await open(dirname(path));
  await folder.sync().finally(() => folder.close());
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
    const { code, message } = error as NodeJS.ErrnoException;
    if (code === 'ENOENT' || code === 'ENOTDIR') return undefined;
    throw new OperatorError(`${path} cannot be read: ${message}`);
  }
  if (Number(values?.format) > format)
    throw new OperatorError(
      `${path} has format ${Number(values?.format)}, from a newer slphost; this one knows ${format}`,
    );
  const { data, error } = schema.safeParse(values);
  if (error) throw new OperatorError(`${path} is damaged at ${error.issues[0]?.path.join('.') || 'its top'}`);
  return data;
}
