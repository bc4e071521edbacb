import { readFile, stat } from 'node:fs/promises';
import { join } from 'node:path';
import { isMap, isNode, isScalar, LineCounter, parseDocument, type Document } from 'yaml';
import type { z } from 'zod';
import { decodeText } from '../../sandbox/bundler/text.ts';
import { OperatorError } from '../operator-error.ts';
import { nearest } from './nearest.ts';
import { configSchema, type Config } from './schema.ts';

export const CONFIG_FILE = 'conf/slphost.yaml';
const MAX_FILE_SIZE = 4 * 2 ** 20;

/** Reads a root's configuration. With no file, every key has its default. */
export async function loadConfig(root: string): Promise<Config> {
  const path = join(root, CONFIG_FILE);
  const found = await stat(root).catch(() => undefined);
  if (!found?.isDirectory()) throw new OperatorError(`the root ${root} is not a folder`);
  let text = '';
  try {
    if ((await stat(path)).size > MAX_FILE_SIZE) throw new Error('it is larger than 4 MiB');
    text = decodeText(await readFile(path));
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ENOENT')
      throw new OperatorError(`${path}: ${(error as Error).message}`);
  }
  return parseConfig(text, path);
}

export function parseConfig(text: string, path = CONFIG_FILE): Config {
  const lines = new LineCounter();
  const document = parseDocument(text.replace(/\r\n?/g, '\n'), { lineCounter: lines, prettyErrors: false });
  const mistake = (offset: number | undefined, problem: string): OperatorError =>
    new OperatorError(`${path}${offset === undefined ? '' : `:${lines.linePos(offset).line}`}: ${problem}`);

  const [syntax] = [...document.errors, ...document.warnings];
  if (syntax) throw mistake(syntax.pos[0], syntax.message.split('\n', 1).join());
  let values: unknown;
  try {
    // A key with nothing after it, as when all that was under it is commented out, is as good as absent.
    values = document.toJS({ reviver: (_key, value) => value ?? undefined }) ?? {};
  } catch (error) {
    throw mistake(undefined, (error as Error).message);
  }
  const { data, error } = configSchema.safeParse(values);
  if (data) return data;
  const { keys, problem } = explain(error.issues[0] as z.core.$ZodIssue);
  throw mistake(offsetOf(document, keys), problem);
}

function explain(issue: z.core.$ZodIssue): { keys: PropertyKey[]; problem: string } {
  const named = (keys: PropertyKey[]): string => keys.map(String).join('.').replace(/\p{C}/gu, '?');
  if (issue.code !== 'unrecognized_keys') {
    const message = issue.code === 'invalid_key' ? (issue.issues[0]?.message ?? issue.message) : issue.message;
    return { keys: issue.path, problem: `${named(issue.path) || 'the file'} ${message}` };
  }
  const [key = ''] = issue.keys;
  const keys = [...issue.path, key];
  const known = issue.message.split(' ');
  const meant = nearest(key, known);
  return {
    keys,
    problem: `unknown key ${named(keys)}; ${meant ? `did you mean ${meant}?` : `the keys here are ${known.join(', ')}`}`,
  };
}

function offsetOf(document: Document, keys: PropertyKey[]): number | undefined {
  const parent = document.getIn(keys.slice(0, -1), true);
  const node = isMap(parent)
    ? parent.items.find(({ key }) => isScalar(key) && String(key.value) === keys.at(-1))?.key
    : document.getIn(keys, true);
  return isNode(node) ? node.range?.[0] : undefined;
}
