import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { readTextFile } from '../../../sandbox/platform/text.ts';
import { oneLine } from '../../base/log/terminal.ts';
import { OperatorError } from '../../base/operator-error.ts';
import { print } from '../output.ts';
import { describeDocument } from './document.ts';
import { generate } from './generate.ts';

const MAX_FILE_MIB = 16;

export async function openapi(path: string, options: { out?: string }): Promise<void> {
  const out = options.out ?? `${path.replace(/\.(ya?ml|json)$/i, '')}.ts`;
  const old = await readFile(out, 'utf8').catch(() => undefined);
  if (old !== undefined && !/^.*Written by slphost openapi/.test(old))
    throw new OperatorError(`${out} is there already, and was not written by this command; name another with --out`);
  let text: string;
  try {
    const description = await describeDocument(await readTextFile(path, MAX_FILE_MIB));
    for (const omission of description.omissions) console.error(`slphost: left out ${oneLine(omission)}`);
    text = await generate(description, basename(path));
  } catch (error) {
    throw new OperatorError(`${path}: ${(error as Error).message.split('\n', 1).join()}`);
  }
  await mkdir(dirname(out), { recursive: true });
  await writeFile(out, text);
  print(`wrote ${out}`);
}
