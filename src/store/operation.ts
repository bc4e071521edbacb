/** What the store's thread is asked, whichever database is behind it. */
import type { StoreCall, StoreResult } from '../../sandbox/contract/calls.ts';

type Quota = 'storeSize' | 'storeTotal';

export interface Operation {
  /** `tenant/slp` */
  owner: string;
  call: StoreCall;
  /** For the owner, and for its whole tenant. */
  maxBytes: Record<Quota, number>;
}

/** `failed` is worded for the plugin's author. */
export type Answer = { result: StoreResult } | { exceeded: Quota } | { failed: string };

export interface Database {
  /** `now` is in milliseconds since 1970. */
  perform(operations: Operation[], now: number): Answer[] | Promise<Answer[]>;
  close(): void | Promise<void>;
}

/** What an entry costs beyond its key and value, so that tiny ones cannot fill the disk unnoticed. */
const ENTRY_BYTES = 64;

export const bytesOf = (key: string, valueBytes: number): number => ENTRY_BYTES + Buffer.byteLength(key) + valueBytes;
