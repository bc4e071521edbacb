/** What a plugin may ask of the host's services, and what they answer. */

/** Only text crosses the boundary: `latin1` has one character for each byte. */
export interface Payload {
  encoding: 'utf8' | 'latin1';
  data: string;
}

export interface FetchRequest {
  url: string;
  method: string;
  headers: [name: string, value: string][];
  body: Payload | null;
  redirect: 'follow' | 'manual' | 'error';
}

export interface FetchResult {
  url: string;
  redirected: boolean;
  status: number;
  statusText: string;
  headers: [name: string, value: string][];
  body: Payload;
}

/** Values are JSON text, and `null` stands for none. */
export type StoreRequest =
  | { op: 'get'; key: string }
  // With `expected`, `set` writes only if the key has that value now. The result says whether it wrote.
  | { op: 'set'; key: string; value: string | null; ttlMs: number | null; expected?: string | null }
  | { op: 'keys'; prefix: string; after: string; limit: number };

export type StoreResult = string | null | boolean | string[];

export const MAX_KEY_LENGTH = 512;
export const MAX_LISTED_KEYS = 1000;

export interface Services {
  fetch: { call: FetchRequest; result: FetchResult };
  store: { call: StoreRequest; result: StoreResult };
}

export const SERVICES = ['fetch', 'store'] as const satisfies (keyof Services)[];

/** A failed service request. The plugin gets it as an exception with this `name`. */
export interface ServiceFailure {
  name: 'Error' | 'TypeError' | 'RangeError' | 'TimeoutError';
  message: string;
}

/** The name of a plugin's own counter or gauge. */
export const METRIC_NAME = /^[A-Za-z_][\w.]{0,99}$/;
