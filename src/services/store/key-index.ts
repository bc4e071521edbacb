import type { Change } from './bucket.ts';
import { bytesOf } from './operation.ts';

/** The key's UTF-8 with one character for each byte, which sorts as SQLite sorts text. */
const sortable = (key: string): string => Buffer.from(key).toString('latin1');
const readable = (key: string): string => Buffer.from(key, 'latin1').toString();

interface Indexed {
  revision: number;
  bytes: number;
  expires: number;
}

/** A deletion marker in the bucket, from which the other nodes learn of the deletion. */
interface Mark {
  revision: number;
  bytes: number;
  seenAt: number;
}

/** What is known of one plugin's keys without their values: enough to list them, and to add up their size. */
export class KeyIndex {
  /** The size of the entries, including expired ones that are still in the bucket. */
  bytes = 0;
  markBytes = 0;
  readonly #entries = new Map<string, Indexed>();
  /** Oldest first. */
  readonly #marks = new Map<string, Mark>();
  /** The keys in order. The list is maintained only after the plugin has first listed its keys. */
  #sorted: string[] | undefined;
  /** No entry expires before this. */
  #nextExpiry = Infinity;

  bytesAt(key: string): number {
    return this.#entries.get(sortable(key))?.bytes ?? 0;
  }

  /** A change may come twice, or after a later one. */
  note({ key, revision, valueBytes, expires }: Change, now: number): void {
    const name = sortable(key);
    const bytes = bytesOf(key, valueBytes ?? 0);
    if (revision <= ((this.#entries.get(name) ?? this.#marks.get(name))?.revision ?? 0)) return;
    this.#setMark(name, valueBytes === undefined ? { revision, bytes, seenAt: now } : undefined);
    this.#setEntry(name, valueBytes === undefined ? undefined : { revision, bytes, expires });
  }

  keys(prefix: string, after: string, limit: number, now: number): string[] {
    const sorted = (this.#sorted ??= [...this.#entries.keys()].sort());
    const [stem, last] = [sortable(prefix), sortable(after)];
    const found: string[] = [];
    for (let at = this.#lowerBound(stem > last ? stem : last); found.length < limit; at++) {
      const name = sorted[at];
      if (!name?.startsWith(stem)) break;
      if (name !== last && (this.#entries.get(name)?.expires ?? 0) > now) found.push(readable(name));
    }
    return found;
  }

  /** Forgets the entries that have expired, and returns their revisions, which are to be erased. */
  takeExpired(now: number): number[] {
    if (now < this.#nextExpiry) return [];
    const revisions: number[] = [];
    this.#nextExpiry = Infinity;
    for (const [name, { expires, revision }] of this.#entries) {
      if (expires > now) {
        this.#nextExpiry = Math.min(this.#nextExpiry, expires);
      } else {
        revisions.push(revision);
        this.#setEntry(name, undefined);
      }
    }
    return revisions;
  }

  /** Forgets the deletion markers seen before `before`, and returns their revisions, which are to be erased. */
  takeMarks(before: number): number[] {
    const revisions: number[] = [];
    for (const [name, { seenAt, revision }] of this.#marks) {
      if (seenAt >= before) break;
      revisions.push(revision);
      this.#setMark(name, undefined);
    }
    return revisions;
  }

  #setMark(name: string, mark: Mark | undefined): void {
    this.markBytes += (mark?.bytes ?? 0) - (this.#marks.get(name)?.bytes ?? 0);
    this.#marks.delete(name);
    if (mark) this.#marks.set(name, mark);
  }

  #setEntry(name: string, entry: Indexed | undefined): void {
    const old = this.#entries.get(name);
    this.bytes += (entry?.bytes ?? 0) - (old?.bytes ?? 0);
    this.#nextExpiry = Math.min(this.#nextExpiry, entry?.expires ?? Infinity);
    if (entry) this.#entries.set(name, entry);
    else this.#entries.delete(name);
    if (entry && !old) this.#sorted?.splice(this.#lowerBound(name), 0, name);
    if (old && !entry) this.#sorted?.splice(this.#lowerBound(name), 1);
  }

  /** The index of the first sorted key that is not less than `name`. */
  #lowerBound(name: string): number {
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
