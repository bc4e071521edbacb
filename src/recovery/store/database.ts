/**
 * Each run of a host stores its snapshots as a *set* of numbered slots. The set's *lease* says who writes to it, and later
 * which set has taken its snapshots over.
 */

export interface Lease {
  set: string;
  /** The node's id, which is new for each run, and its name, which is not. Both are empty outside a cluster. */
  node: string;
  name: string;
  /** When the set was last written to, in milliseconds since 1970. */
  aliveAt: number;
  /** The set that has claimed this one. From then on, its own host's writes are refused. */
  heir?: string | undefined;
  /** The set that has stored its own copies of the snapshots. It is not the heir if that one has died first. */
  copiedBy?: string | undefined;
}

/** A snapshot's JSON in UTF-8. No bytes clear the slot. The bytes are valid only until the write has ended. */
export type Change = [slot: number, json: Uint8Array];

/**
 * - `taken`: the set has an heir.
 * - `missing`: the database had lost the set, and now has only these changes.
 */
export type WriteResult = 'written' | 'taken' | 'missing';

type Eventually<Value> = Value | Promise<Value>;

export interface Database {
  /** Makes the set if it is new. */
  write(lease: Lease, changes: Change[]): Eventually<WriteResult>;
  leases(): Eventually<Lease[]>;
  /** Returns whether `heir` is now the set's heir. Of several sets that claim one, only one is. */
  claim(set: string, heir: string): Eventually<boolean>;
  read(set: string): Eventually<string[]>;
  markCopied(set: string, by: string): Eventually<void>;
  /** Erases the set's snapshots, and its lease too unless `keepsLease`. */
  erase(set: string, keepsLease: boolean): Eventually<void>;
  close(): Eventually<void>;
}

/** The version of the leases and of every kind of snapshot. */
export const FORMAT = 1;
