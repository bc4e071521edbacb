/** What the store's thread is asked, whichever database is behind it. */
import type { StoreRequest, StoreResult } from '../../../sandbox/contract/boundary/services.ts';

type StoreLimit = 'storeSize' | 'storeTotal';

export interface Operation {
  /** `tenant/slp` */
  owner: string;
  call: StoreRequest;
  /** For the owner, and for its whole tenant. */
  maxBytes: Record<StoreLimit, number>;
}

/** `failed` is worded for the plugin's author. */
export type Answer = { result: StoreResult } | { exceeded: StoreLimit } | { failed: string };

export interface Database {
  /** `now` is in milliseconds since 1970. */
  perform(operations: Operation[], now: number): Answer[] | Promise<Answer[]>;
  close(): void | Promise<void>;
}

/** What an entry costs beyond its key and value, so that tiny ones cannot fill the disk unnoticed. */
const ENTRY_BYTES = 64;

export const bytesOf = (key: string, valueBytes: number): number => ENTRY_BYTES + Buffer.byteLength(key) + valueBytes;
