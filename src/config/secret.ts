import { readFile, stat } from 'node:fs/promises';
import { resolve } from 'node:path';
import { z } from 'zod';
import { decodeText } from '../../sandbox/platform/text.ts';

type Source = { text: string } | { env: string } | { file: string };

const MAX_FILE_SIZE = 2 ** 20;

/** A token, key or password. The value is private, so that no log or dump of the configuration can leak it. */
export class Secret {
  readonly #source: Source;
  #value = '';

  constructor(source: Source) {
    this.#source = source;
  }

  /** Empty until {@link read} has been called. */
  get value(): string {
    return this.#value;
  }

  /** The text, if it stands in the configuration file itself. */
  get literal(): string | undefined {
    return 'text' in this.#source ? this.#source.text.trim() : undefined;
  }

  /** Throws an error that says what is missing. */
  async read(root: string): Promise<void> {
    const source = this.#source;
    const text =
      'text' in source
        ? source.text
        : 'env' in source
          ? process.env[source.env]
          : await readText(resolve(root, source.file));
    this.#value = text?.trim() ?? '';
    if (this.#value === '')
      throw new Error('env' in source ? `the environment variable ${source.env} is not set` : 'it is empty');
  }
}

async function readText(path: string): Promise<string> {
  const found = await stat(path).catch(() => undefined);
  if (!found?.isFile()) throw new Error(`there is no file ${path}`);
  if (found.size > MAX_FILE_SIZE) throw new Error(`${path} is larger than 1 MiB`);
  return decodeText(await readFile(path));
}

export const secret = z
  .union([z.string(), z.strictObject({ env: z.string() }), z.strictObject({ file: z.string() })], {
    error: 'must be text (a number needs quotes), { env: NAME } or { file: path }',
  })
  .transform((source) => new Secret(typeof source === 'string' ? { text: source } : source));

export const secretFile = z.string({ error: 'must be the path of a file' }).transform((file) => new Secret({ file }));

/** Every secret in a part of the configuration, with the keys that lead to it. */
export function* secretsIn(value: unknown, keys: PropertyKey[] = []): Generator<[PropertyKey[], Secret]> {
  if (value instanceof Secret) yield [keys, value];
  else if (typeof value === 'object' && value !== null)
    for (const [key, inner] of Object.entries(value)) yield* secretsIn(inner, [...keys, key]);
}
