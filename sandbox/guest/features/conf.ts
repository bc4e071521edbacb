import { LineCounter, parseDocument } from 'yaml';
import { listFiles, readFile } from '../rtclib/index.ts';
import { setting, type Setting, type Shape, type Values } from './settings.ts';

/** A mistake in a conf file. It has no stack, so that the log points at the file and not at the code that read it. */
export function confError(message: string): Error {
  return Object.assign(new Error(message), { stack: '' });
}

/** Reads one of the plugin's conf files as YAML, which includes JSON. A missing file is read as empty. */
export function readConf<Value>(path: string, shape: Setting<Value>): Value {
  const lineCounter = new LineCounter();
  const text = listFiles().includes(path) ? readFile(path).replace(/\r\n?/g, '\n') : '';
  const document = parseDocument(text, { lineCounter, prettyErrors: false, schema: 'failsafe' });
  const [mistake] = [...document.errors, ...document.warnings];
  if (mistake) {
    const { line, col } = lineCounter.linePos(mistake.pos[0]);
    throw confError(`${path}:${line}:${col}: ${mistake.message}`);
  }
  try {
    return shape.read(
      document.toJS({
        reviver: (_key, value) => (/^(|~|null)$/.test(typeof value === 'string' ? value : '-') ? null : value),
      }),
      '',
    );
  } catch (error) {
    throw confError(`${path}: ${(error as Error).message.replace(/^\./, '').replace(/^ /, 'it ')}`);
  }
}

/** Like {@link readConf}, for a file whose keys are names that the operator chooses. */
export function readTable<Of extends Shape>(path: string, shape: Of): Map<string, Values<Of>> {
  return readConf(path, setting.table(setting.section(shape)));
}
