import { EventEmitter } from 'node:events';
import type { LogLevel } from '../../../sandbox/contract/boundary/turn.ts';

export interface LogEntry {
  /** Absent from the host's own lines. */
  tenant?: string;
  slp?: string;
  level: LogLevel;
  /** JSON, with its newline. */
  line: string;
  /** A sequence number over all lines, which puts the lines of different tenants in order. */
  number: number;
}

const MAX_LINES = 1000;
const MAX_BYTES = 512 * 1024;

/** Each tenant's latest lines, and the host's own, so that a tenant can be shown its log and no other. */
export class LogBuffer extends EventEmitter<{ entry: [LogEntry] }> {
  readonly #byTenant = new Map<string | undefined, { entries: LogEntry[]; bytes: number }>();
  #count = 0;

  add(line: string): void {
    const { tenant, slp, level } = JSON.parse(line) as LogEntry;
    const entry = { tenant, slp, level, line, number: ++this.#count };
    const buffer = this.#byTenant.get(tenant) ?? { entries: [], bytes: 0 };
    this.#byTenant.set(tenant, buffer);
    buffer.entries.push(entry);
    buffer.bytes += line.length;
    while (buffer.entries.length > MAX_LINES || buffer.bytes > MAX_BYTES)
      buffer.bytes -= buffer.entries.shift()?.line.length ?? 0;
    this.emit('entry', entry);
  }

  /** Oldest first. */
  recent(isWanted: (entry: LogEntry) => boolean): LogEntry[] {
    const wanted = [...this.#byTenant.values()].flatMap(({ entries }) => entries.filter(isWanted));
    return wanted.sort((a, b) => a.number - b.number);
  }
}
