type Pair = [name: string, value: string];

export type HeadersInit = Iterable<readonly unknown[]> | Record<string, unknown>;

/** RFC 9110 §5.1 */
const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;

function checkedName(name: unknown): string {
  if (!TOKEN.test(String(name))) throw new TypeError(`${JSON.stringify(name)} is not a header name`);
  return String(name).toLowerCase();
}

function checkedValue(name: string, value: unknown): string {
  const text = String(value).trim();
  if (/[^\t -~\x80-\xff]/.test(text))
    throw new TypeError(`the header ${name} has a character that HTTP does not allow`);
  return text;
}

/** Fetch Standard §5.1 */
export class Headers {
  readonly #values = new Map<string, string[]>();

  constructor(init: HeadersInit = []) {
    for (const [name, value] of Symbol.iterator in init ? init : Object.entries(init)) this.append(name, value);
  }

  append(name: unknown, value: unknown): void {
    const key = checkedName(name);
    this.#values.set(key, [...(this.#values.get(key) ?? []), checkedValue(key, value)]);
  }

  set(name: string, value: unknown): void {
    this.#values.set(checkedName(name), [checkedValue(name, value)]);
  }

  get(name: string): string | null {
    return this.#values.get(checkedName(name))?.join(', ') ?? null;
  }

  getSetCookie(): string[] {
    return [...(this.#values.get('set-cookie') ?? [])];
  }

  has(name: string): boolean {
    return this.#values.has(checkedName(name));
  }

  delete(name: string): void {
    this.#values.delete(checkedName(name));
  }

  entries(): ArrayIterator<Pair> {
    return [...this.#values.keys()]
      .sort()
      .map((name): Pair => [name, this.get(name) ?? ''])
      .values();
  }

  keys(): Iterable<string> {
    return this.entries().map(([name]) => name);
  }

  values(): Iterable<string> {
    return this.entries().map(([, value]) => value);
  }

  forEach(visit: (value: string, name: string, headers: this) => void): void {
    for (const [name, value] of this) visit(value, name, this);
  }

  [Symbol.iterator](): Iterator<Pair> {
    return this.entries();
  }
}
