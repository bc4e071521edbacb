import type { Change } from './bucket.ts';
import { bytesOf } from './operation.ts';

/** Its UTF-8 with a character for each byte, which sorts as SQLite sorts text. */
const sortable = (key: string): string => Buffer.from(key).toString('latin1');
const readable = (key: string): string => Buffer.from(key, 'latin1').toString();

export interface Indexed {
  revision: number;
  /** 0 for the mark that a deletion has left. */
  bytes: number;
  /** For such a mark: when it was seen. */
  expires: number;
}

/** What is known of one plugin's keys without their values: enough to list them, and to add up their size. */
export class KeyIndex {
  bytes = 0;
  readonly #entries = new Map<string, Indexed>();
  /** The keys that have a value. It is kept only from the first time that they are listed. */
  #sorted: string[] | undefined;
  /** No entry expires before this. */
  #nextExpiry = Infinity;

  bytesAt(key: string): number {
    return this.#entries.get(sortable(key))?.bytes ?? 0;
  }

  /** A change may come twice, or after a later one. */
  note({ key, revision, valueBytes, expires }: Change, now: number): void {
    const name = sortable(key);
    if (revision <= (this.#entries.get(name)?.revision ?? 0)) return;
    const hasValue = valueBytes !== undefined;
    this.#set(name, { revision, bytes: hasValue ? bytesOf(key, valueBytes) : 0, expires: hasValue ? expires : now });
    if (hasValue) this.#nextExpiry = Math.min(this.#nextExpiry, expires);
  }

  keys(prefix: string, after: string, limit: number, now: number): string[] {
    const sorted = (this.#sorted ??= [...this.#entries].flatMap(([name, { bytes }]) => (bytes > 0 ? name : [])).sort());
    const [stem, last] = [sortable(prefix), sortable(after)];
    const found: string[] = [];
    for (
      let at = this.#place(stem > last ? stem : last), name;
      (name = sorted[at])?.startsWith(stem) && found.length < limit;
      at++
    )
      if (name !== last && (this.#entries.get(name)?.expires ?? 0) > now) found.push(readable(name));
    return found;
  }

  /** Stops counting what has expired. It is deleted from the bucket when {@link spent} gives it. */
  expire(now: number): void {
    if (now < this.#nextExpiry) return;
    this.#nextExpiry = Infinity;
    for (const [name, entry] of this.#entries) {
      if (entry.bytes === 0) continue;
      if (entry.expires <= now) this.#set(name, { ...entry, bytes: 0 });
      else this.#nextExpiry = Math.min(this.#nextExpiry, entry.expires);
    }
  }

  /** Forgets, and gives, the revisions that have held nothing since before that time. */
  *spent(before: number): Generator<number> {
    for (const [name, { bytes, expires, revision }] of this.#entries)
      if (bytes === 0 && expires < before && this.#entries.delete(name)) yield revision;
  }

  #set(name: string, entry: Indexed): void {
    const had = this.#entries.get(name)?.bytes ?? 0;
    this.bytes += entry.bytes - had;
    this.#entries.set(name, entry);
    if (had === 0 && entry.bytes > 0) this.#sorted?.splice(this.#place(name), 0, name);
    if (had > 0 && entry.bytes === 0) this.#sorted?.splice(this.#place(name), 1);
  }

  /** Of the first sorted key that is not less. */
  #place(name: string): number {
    const sorted = this.#sorted ?? [];
    let [low, high] = [0, sorted.length];
    while (low < high) {
      const middle = (low + high) >>> 1;
      if ((sorted[middle] as string) < name) low = middle + 1;
      else high = middle;
    }
    return low;
  }
}
