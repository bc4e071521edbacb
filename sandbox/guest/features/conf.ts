import { isMap, isNode, isSeq, LineCounter, parseDocument } from 'yaml';
import { listFiles, readFile } from '../rtclib/index.ts';
import { setting, type Setting, type Shape, type Values } from './settings.ts';

/** A mistake in a conf file. It has no stack, so that the log points at the file and not at the code that read it. */
export function confError(message: string): Error {
  return Object.assign(new Error(message), { stack: '' });
}

/** Text that is copied from a web page has no-break spaces in its indentation and after its keys. */
const plainSpaces = (text: string): string =>
  text.replace(/^[ \u00a0-]*(?:(?:'[^'\n]*'|"[^"\n]*"|[^\s'"]+):[ \u00a0]+)?/gm, (start) =>
    start.replaceAll('\u00a0', ' '),
  );

/** Reads one of the plugin's conf files as YAML, which includes JSON. A missing file is read as empty. */
export function readConf<Value>(path: string, shape: Setting<Value>): Value {
  const lineCounter = new LineCounter();
  const text = listFiles().includes(path) ? readFile(path).replace(/\r\n?/g, '\n') : '';
  const document = parseDocument(plainSpaces(text), { lineCounter, prettyErrors: false, schema: 'failsafe' });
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
    const { message } = error as Error;
    const offset = offsetOf(document.contents, message);
    const place = offset === undefined ? path : `${path}:${lineCounter.linePos(offset).line}`;
    throw confError(`${place}: ${message.replace(/^\./, '').replace(/^ /, 'it ')}`);
  }
}

/** Where the value is that a setting's message is about. The message begins with its path, such as `.sales.members.0`. */
function offsetOf(node: unknown, message: string): number | undefined {
  const children: [name: string, at: unknown, value: unknown][] = isMap(node)
    ? node.items.map(({ key, value }) => [String(key).trim(), key, value])
    : (isSeq(node) ? node.items : []).map((item, index) => [String(index), item, item]);
  const isNamed = ([name]: (typeof children)[number]): boolean =>
    [`.${name}.`, `.${name} `, ` has the unknown key ${name};`].some((start) => message.startsWith(start));
  const [name = '', at, value] = children.filter(isNamed).sort((a, b) => b[0].length - a[0].length)[0] ?? [];
  if (!isNode(at)) return undefined;
  return (message.startsWith('.') ? offsetOf(value, message.slice(name.length + 1)) : undefined) ?? at.range?.[0];
}

/** Like {@link readConf}, for a file whose keys are names that the operator chooses. */
export function readTable<Of extends Shape>(path: string, shape: Of): Map<string, Values<Of>> {
  return readConf(path, setting.table(setting.section(shape)));
}
