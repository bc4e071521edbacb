/** Chooses a session's scripts and profiles. A feature may change it at any time. */
export interface SelectionKey {
  platform: string;
  network: string;
  sessionType: string;
  planId: string;
  subscriptionId: string;
}

export const KEY_FORM = 'platform:network:sessionType:planId:subscriptionId';

const FIELDS = ['platform', 'network', 'sessionType', 'planId', 'subscriptionId'] as const;

export function isSelectionKey(value: unknown): value is SelectionKey {
  const key = value as Partial<SelectionKey> | null | undefined;
  return FIELDS.every((field) => typeof key?.[field] === 'string');
}

/** Values by selection key. A look-up blanks fields from the right until one matches. */
export class Selector<Value> {
  /** Sorted with the most specific key first. A field that is `undefined` matches any value. */
  #entries: { fields: (string | undefined)[]; value: Value }[] = [];

  /**
   * `given` has all five fields, or only the last three, which then match any platform and network. If the key already
   * has a value, that value is kept and returned.
   */
  add(given: string[], value: Value): Value | undefined {
    const fields = given.length === FIELDS.length ? [...given] : [undefined, undefined, ...given];
    while (fields.length > 0 && !fields.at(-1)) fields.pop();
    const twin = this.#entries.find((entry) => JSON.stringify(entry.fields) === JSON.stringify(fields));
    const weight = (each: typeof fields): number => 2 * each.length + Number(each[0] !== undefined);
    if (!twin)
      this.#entries = [...this.#entries, { fields, value }].sort((a, b) => weight(b.fields) - weight(a.fields));
    return twin?.value;
  }

  /** A missing or malformed key matches only the default entry, whose fields are all blank. */
  find(key: SelectionKey | null | undefined): Value | undefined {
    for (const { fields, value } of this.#entries) if (fields.length === 0 || matches(fields, key)) return value;
    return undefined;
  }
}

function matches(fields: (string | undefined)[], key: SelectionKey | null | undefined): boolean {
  return fields.every((field, index) => field === undefined || field === key?.[FIELDS[index] ?? 'platform']);
}

/**
 * Makes a look-up for values of your own, such as mappers, which works as that for profiles does. Each key of `values` is a
 * selection key, such as `::::`.
 */
export function bySelectionKey<Value>(
  values: Record<string, Value | undefined>,
): (key: SelectionKey) => Value | undefined {
  const selector = new Selector<Value>();
  for (const [key, value] of Object.entries(values)) {
    const fields = key.split(':');
    if (fields.length !== FIELDS.length) throw new TypeError(`"${key}" must be a selection key, ${KEY_FORM}`);
    if (value !== undefined) selector.add(fields, value);
  }
  return (key) => selector.find(key);
}
