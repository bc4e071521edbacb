import { readFile, stat } from 'node:fs/promises';

/** Decodes a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. */
export function decodeText(bytes: Uint8Array): string {
  const encoding = encodingOf(bytes);
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    if (encoding === 'utf-8' || !text.includes('\0')) return text;
  } catch {
    // Reported below, with the line number.
  }
  if (encoding !== 'utf-8') throw new Error('it is neither UTF-8 nor UTF-16; save it as UTF-8');
  const lossy = new TextDecoder().decode(bytes);
  const line = lossy.slice(0, lossy.indexOf('\uFFFD')).split('\n').length;
  throw new Error(`line ${line} is not UTF-8; save the file as UTF-8`);
}

/** Only errors from the file system name the path. The caller adds it to the others. */
export async function readTextFile(path: string, maxMiB: number): Promise<string> {
  if ((await stat(path)).size > maxMiB * 2 ** 20) throw new Error(`it is larger than ${maxMiB} MiB`);
  return decodeText(await readFile(path));
}

/** Without a byte-order mark, a zero byte reveals UTF-16, since our formats begin with an ASCII character. */
function encodingOf([first, second]: Uint8Array): string {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== undefined)) return 'utf-16be';
  return 'utf-8';
}
