import { normaliseAddress, parseJsipUri } from '../rtclib/index.ts';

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

function isUri(text: string): boolean {
  try {
    parseJsipUri(text);
    return true;
  } catch {
    return false;
  }
}

/** The text as a URI that a request can be sent to. A server's address names no user, and is a URI as it stands. */
function routable(text: string): string | undefined {
  const address = normaliseAddress(text);
  if (isUri(text) && !/^[\d*#]+$/.test(text)) return address || !/^\+|@/.test(text) ? text : undefined;
  return address && (address.key === address.user ? `tel:${address.user}` : address.key);
}

const PARTY = 'one user or number, such as bob@example.com, +3460000 or 201';

/** A domain or a pattern would match nobody, and so is refused. */
function keyOf(text: string): string | undefined {
  const isPattern = /^[^@:+]*[a-z][^@:]*\.[^@:]*$|^\*@|^[^@]*\d\*(@|$)/i.test(text);
  return isPattern ? undefined : normaliseAddress(text)?.key;
}

/** Values by party. `get` and `has` take an address in any spelling that `normaliseAddress` reads. */
export class PartyMap<Value> {
  readonly #values: Map<string, Value>;

  /** @internal */
  constructor(values: Map<string, Value>) {
    this.#values = values;
  }

  get(address: string): Value | undefined {
    return this.#values.get(normaliseAddress(address)?.key ?? '');
  }

  has(address: string): boolean {
    return this.#values.has(normaliseAddress(address)?.key ?? '');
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

  /** Where a request can be sent: a URI, or a bare number or name in the tenant's first domain. */
  address: () => simple('an address, such as bob@example.com or tel:+3460000', (value) => routable(text(value) ?? '')),

  /** A list of parties, to look a caller or a callee up in. */
  parties: (): Setting<PartyMap<true>> =>
    new Setting((value, path) => {
      const keys = setting.list(simple(PARTY, (each) => keyOf(text(each) ?? ''))).read(value, path);
      return new PartyMap(new Map(keys.map((key) => [key, true as const])));
    }),

  /** A map whose keys are parties. */
  byParty: <Item>(item: Setting<Item>) =>
    new Setting((value, path) => {
      const values = new Map<string, Item>();
      for (const [written, each] of entriesOf(value, path)) {
        const key = keyOf(written);
        if (key === undefined) throw new Error(`${path}.${written} must be ${PARTY}`);
        if (values.has(key)) throw new Error(`${path}.${written} is the same party as an earlier key`);
        values.set(key, item.read(each, `${path}.${written}`));
      }
      return new PartyMap(values);
    }),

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
