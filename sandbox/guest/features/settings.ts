import { parseJsipUri } from '../rtclib/index.ts';

/** How to read one value of a configuration file. */
export class Setting<Value> {
  /** Throws an error that begins with `path` if the value is wrong. */
  readonly read: (value: unknown, path: string) => Value;

  constructor(read: Setting<Value>['read']) {
    this.read = read;
  }

  /** Makes the setting optional, with `fallback` as its default. */
  or<const Fallback>(fallback: Fallback): Setting<Value | Fallback> {
    return new Setting((value, path) => (value === undefined || value === null ? fallback : this.read(value, path)));
  }
}

export type Shape = Record<string, Setting<unknown>>;
export type Values<Of extends Shape> = { [Key in keyof Of]: Of[Key] extends Setting<infer Value> ? Value : never };

/** `convert` gives `undefined` for a value that is not `what`. */
function simple<Value>(what: string, convert: (value: unknown) => Value | undefined): Setting<Value> {
  return new Setting((value, path) => {
    const converted = convert(typeof value === 'string' ? value.trim() : value);
    if (converted !== undefined) return converted;
    throw new Error(`${path} ${value === undefined || value === null ? 'is missing; it ' : ''}must be ${what}`);
  });
}

function isAddress(text: string): boolean {
  try {
    parseJsipUri(text);
    return true;
  } catch {
    return false;
  }
}

function entriesOf(value: unknown, path: string): [string, unknown][] {
  if (value === null || value === undefined) return [];
  if (typeof value === 'object' && !Array.isArray(value))
    return Object.entries(value).map(([key, inner]) => [key.trim(), inner]);
  throw new Error(`${path} must be a section with keys under it`);
}

const text = (value: unknown): string | undefined => (typeof value === 'string' && value !== '' ? value : undefined);

function inRange(what: string, form: RegExp, least: number, most: number): Setting<number> {
  return simple(`${what} from ${least} to ${most}`, (value) => {
    const number = form.test(text(value) ?? '') ? Number(value) : NaN;
    return number >= least && number <= most ? number : undefined;
  });
}

/** The kinds of setting. Every value in a file is first read as text, so that `+0049` does not become the number 49. */
export const setting = {
  text: () => simple('text', text),

  flag: () => simple('true or false', (value) => ({ true: true, false: false })[String(text(value)).toLowerCase()]),

  number: (least: number, most: number) => inRange('a number', /^-?\d+(\.\d+)?$/, least, most),

  integer: (least: number, most: number) => inRange('a whole number', /^-?\d+$/, least, most),

  oneOf: <const Choice extends string>(...choices: Choice[]) =>
    simple(`one of ${choices.join(', ')}`, (value) =>
      choices.find((each) => each.toLowerCase() === text(value)?.toLowerCase()),
    ),

  /** A JSIP URI. */
  address: () =>
    simple('an address, such as bob@example.com or tel:+3460000', (value) =>
      isAddress(text(value) ?? '') ? text(value) : undefined,
    ),

  url: () =>
    simple('an http:// or https:// URL', (value) =>
      /^https?:\/\/[^\s/]+\S*$/i.test(text(value) ?? '') ? text(value) : undefined,
    ),

  list: <Item>(item: Setting<Item>) =>
    new Setting((value, path) => {
      if (!Array.isArray(value)) throw new Error(`${path} must be a list, such as [a, b]`);
      return value.map((each, index) => item.read(each, `${path}.${index}`));
    }),

  /** A map whose keys the operator chooses. */
  table: <Item>(item: Setting<Item>) =>
    new Setting(
      (value, path) => new Map(entriesOf(value, path).map(([key, each]) => [key, item.read(each, `${path}.${key}`)])),
    ),

  section: <Of extends Shape>(shape: Of) =>
    new Setting((value, path) => {
      const given = new Map(entriesOf(value, path));
      const known = Object.keys(shape);
      const stray = [...given.keys()].find((key) => !known.includes(key));
      if (stray !== undefined)
        throw new Error(`${path} has the unknown key ${stray}; its keys are ${known.join(', ') || 'none'}`);
      return Object.fromEntries(
        Object.entries(shape).map(([key, each]) => [key, each.read(given.get(key), `${path}.${key}`)]),
      ) as Values<Of>;
    }),
};
