import { MAX_LISTED_KEYS } from '../../contract/boundary/services.ts';
import { runtime } from '../runtime/current-runtime.ts';

export interface StoreOptions {
  /** The key expires this many milliseconds from now. Without it, the key stays until it is deleted. */
  ttlMs?: number;
}

/**
 * Keys and JSON values that belong to this plugin, and outlast reloads and restarts. Calls take effect in the order in
 * which they are made, and a write is on disk when its promise resolves.
 */
export interface Store {
  /** The value, or `undefined` if the key is absent or has expired. */
  get<Value = unknown>(key: string): Promise<Value | undefined>;

  /** Rejects with a `RangeError` past `limits.storeSize` or `limits.storeValue`. */
  set(key: string, value: unknown, options?: StoreOptions): Promise<void>;

  delete(key: string): Promise<void>;

  /**
   * Writes `value` only if the key's value has the same JSON as `expected`, and resolves to whether it did. `undefined`
   * stands for an absent key, in both places.
   */
  compareAndSet(key: string, expected: unknown, value: unknown, options?: StoreOptions): Promise<boolean>;

  /** At most 1,000 keys, in order. For the next page, give the last one as `after`. */
  keys(options?: { prefix?: string; after?: string; limit?: number }): Promise<string[]>;
}

function asJson(value: unknown): string {
  const text = JSON.stringify(value) as string | undefined;
  if (text === undefined) throw new TypeError(`store: JSON cannot hold a value of type ${typeof value}`);
  return text;
}

const asOptionalJson = (value: unknown): string | null => (value === undefined ? null : asJson(value));

function ttlOf({ ttlMs }: StoreOptions = {}): number | null {
  // JSON would turn NaN into null, which means for ever.
  if (Number.isNaN(ttlMs)) throw new TypeError('store: ttlMs must be a number of milliseconds above 0');
  return ttlMs ?? null;
}

export const store: Store = {
  async get(key) {
    const text = await runtime().serviceRequests.make('store', { op: 'get', key });
    return typeof text === 'string' ? (JSON.parse(text) as never) : undefined;
  },

  async set(key, value, options) {
    await runtime().serviceRequests.make('store', { op: 'set', key, value: asJson(value), ttlMs: ttlOf(options) });
  },

  async delete(key) {
    await runtime().serviceRequests.make('store', { op: 'set', key, value: null, ttlMs: null });
  },

  async compareAndSet(key, expected, value, options) {
    const change = { key, expected: asOptionalJson(expected), value: asOptionalJson(value), ttlMs: ttlOf(options) };
    return (await runtime().serviceRequests.make('store', { op: 'set', ...change })) as boolean;
  },

  async keys({ prefix = '', after = '', limit = MAX_LISTED_KEYS } = {}) {
    return (await runtime().serviceRequests.make('store', { op: 'keys', prefix, after, limit })) as string[];
  },
};
