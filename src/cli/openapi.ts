import { mkdir, readFile, stat, writeFile } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { decodeText } from '../../sandbox/bundler/text.ts';
import { oneLine } from '../log/terminal.ts';
import { describeDocument } from '../openapi/document.ts';
import { generate } from '../openapi/generate.ts';
import { OperatorError } from '../operator-error.ts';
import { print } from './output.ts';

const MAX_FILE_SIZE = 16 * 2 ** 20;

export async function openapi(path: string, options: { out?: string }): Promise<void> {
  const out = options.out ?? `${path.replace(/\.(ya?ml|json)$/i, '')}.ts`;
  const old = await readFile(out, 'utf8').catch(() => undefined);
  if (old !== undefined && !/^.*Written by slphost openapi/.test(old))
    throw new OperatorError(`${out} is there already, and was not written by this command; name another with --out`);
  let text: string;
  try {
    if ((await stat(path)).size > MAX_FILE_SIZE) throw new Error('it is larger than 16 MiB');
    const description = await describeDocument(decodeText(await readFile(path)));
    for (const omission of description.omissions) console.error(`slphost: left out ${oneLine(omission)}`);
    text = await generate(description, basename(path));
  } catch (error) {
    throw new OperatorError(`${path}: ${(error as Error).message.split('\n', 1).join()}`);
  }
  await mkdir(dirname(out), { recursive: true });
  await writeFile(out, text);
  print(`wrote ${out}`);
}
