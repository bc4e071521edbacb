/** HTTP requests to a plugin, and the codes that it answers with. */
import type { Payload } from './services.ts';

export interface ApiCall {
  method: 'get' | 'post' | 'put' | 'patch' | 'delete';
  /** The path and the query, as they were sent. */
  url: string;
  version: string;
  /** The path after the version, decoded. */
  paras: string;
  segments: string[];
  query: Record<string, string>;
  headers: Record<string, string>;
  body: Payload;
  remoteAddress: string;
  caller: 'operator' | 'tenant' | 'anonymous';
}

export interface ApiAnswer {
  code: number;
  status: number;
  headers: [name: string, value: string][];
  text: string;
}

export const ApiCode = {
  text: -1,
  ok: 0,
  badUri: 1,
  noMethod: 2,
  noApi: 3,
  failed: 4,
  badCode: 5,
  badBody: 6,
  denied: 7,
} as const;

/** gortc's table of codes. Its misspellings are kept, because client programs match on these texts. */
export const SYSTEM_CODES: Record<(typeof ApiCode)[keyof typeof ApiCode], { status: number; msg: string }> = {
  [-1]: { status: 200, msg: '' },
  0: { status: 200, msg: 'OK' },
  1: { status: 404, msg: 'Invalid uri format' },
  2: { status: 404, msg: 'Unsuppoted Method' },
  3: { status: 404, msg: 'Unsuppoted API' },
  4: { status: 500, msg: 'API Error' },
  5: { status: 500, msg: 'Unsuppoted err code' },
  6: { status: 500, msg: 'Unsuppoted ret body' },
  7: { status: 403, msg: 'Access denied' },
};

export function systemAnswer(code: keyof typeof SYSTEM_CODES): ApiAnswer {
  const { status, msg } = SYSTEM_CODES[code];
  return { code, status, headers: [], text: JSON.stringify({ code, msg }) };
}

export function isFinalStatus(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 200 && (value as number) <= 599;
}
