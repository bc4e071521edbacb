import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { wallTime, type Clock } from '../../base/clock.ts';
import { writeDurably } from '../../base/durable.ts';
import type { Log } from '../../base/log/log.ts';
import { Mutex } from '../../base/mutex.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { cdrOf, isSettled, type Cdr, type OpenCall } from './cdr.ts';
import { LineFile } from './files.ts';
import { JOURNAL, JOURNAL_FORMAT, type Checkpoint } from './journal.ts';

/** Both intervals are in real time. While calls are open, a checkpoint each second shows that the host is alive. */
const BATCH_MS = 100;
const HEARTBEAT_MS = 1000;
const MAX_BACKLOG_BYTES = 64 * 2 ** 20;
const LEAST_COMPACTED_BYTES = 4 * 2 ** 20;
const LINES_AT_ONCE = 1000;

/** The current CDR file, which is created on disk when its first CDR is written. */
interface CdrFile {
  name: string;
  since: number;
  file?: LineFile;
}

/** Many readers treat these characters as line ends, so they are escaped. */
const LINE_SEPARATORS = /[\u0085\u2028\u2029]/g;

const lineOf = (value: object): string =>
  `${JSON.stringify(value).replace(LINE_SEPARATORS, (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)}\n`;

/** Writes CDRs and the journal to disk in batches. Node's thread pool does the I/O, so the main thread never waits. */
export class CdrWriter {
  readonly stats = { written: 0, failures: 0, dropped: 0 };
  /** Why the last batch could not be written. */
  trouble: string | undefined;
  readonly #folder: string;
  readonly #config: LiveConfig;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #batches = new Mutex();
  /** Each call's last line in the journal, until the call is settled. */
  readonly #open = new Map<string, string>();
  readonly #changed = new Set<OpenCall>();
  #lines: string[] = [];
  #backlogBytes = 0;
  /** The calls whose session CDRs are waiting in `#lines`. */
  #ended: OpenCall[] = [];
  #closed: string[] = [];
  #cdrs: CdrFile | undefined;
  #journal: LineFile | undefined;
  #compactedBytes = 0;
  #timer: { timeout: NodeJS.Timeout; ms: number } | undefined;
  #isClosed = false;

  constructor(folder: string, config: LiveConfig, clock: Clock, log: Log) {
    this.#folder = folder;
    this.#config = config;
    this.#clock = clock;
    this.#log = log;
  }

  get backlog(): number {
    return this.#lines.length;
  }

  /** Notes that the call has changed, so that the next batch writes it to the journal. */
  track(call: OpenCall): void {
    this.#changed.add(call);
    this.#schedule(BATCH_MS);
  }

  /** Takes the call out of the journal, with no CDR. */
  forget(call: OpenCall): void {
    this.#changed.delete(call);
    if (this.#open.delete(call.id)) this.#closed.push(call.id);
    this.#schedule(BATCH_MS);
  }

  /** Resolves once the journal has every change so far, or has failed to take them. */
  async sync(): Promise<void> {
    if (this.trouble) return;
    await (this.#changed.size > 0 ? this.flush() : this.#batches.idle());
  }

  /** Writes the call's next CDR, as of `now`. */
  write(call: OpenCall, now: number): void {
    const cdr = cdrOf(call, now);
    const line = lineOf(cdr);
    if (!call.ending) call.written++;
    this.track(call);
    if (this.#backlogBytes + line.length > MAX_BACKLOG_BYTES) {
      this.stats.dropped++;
      call.isRecorded = call.ending && true;
      return this.#log.error({ cdr }, 'a CDR is in this line alone, since too many wait for the disk');
    }
    if (call.ending) this.#ended.push(call);
    this.#lines.push(line);
    this.#backlogBytes += line.length;
  }

  flush(): Promise<void> {
    clearTimeout(this.#timer?.timeout);
    this.#timer = undefined;
    return this.#batches.run(async () => {
      try {
        await this.#writeBatch();
        if (this.trouble) this.#log.info('CDRs are being written again');
        this.trouble = undefined;
      } catch (error) {
        this.stats.failures++;
        this.trouble =
          (error as NodeJS.ErrnoException).code === 'ENOSPC' ? 'the disk is full' : (error as Error).message;
        this.#log.error({ waiting: this.backlog }, `CDRs cannot be written: ${this.trouble}`);
        await this.#journal?.close().catch(() => undefined);
        this.#journal = undefined;
      }
      if (this.trouble ?? this.#open.size > 0) this.#schedule(HEARTBEAT_MS);
    });
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    if (this.#timer ?? this.trouble) await this.flush();
    await this.#batches.idle();
    for (const line of this.#lines)
      this.#log.error({ cdr: JSON.parse(line) as Cdr }, 'a CDR is in this line alone, since the disk has not taken it');
    await Promise.all([this.#cdrs?.file?.close(), this.#journal?.close()]);
    if (this.#journal && this.#open.size === 0) await rm(join(this.#folder, JOURNAL), { force: true });
  }

  #schedule(ms: number): void {
    const wait = this.trouble ? HEARTBEAT_MS : ms;
    if (this.#timer && this.#timer.ms <= wait) return;
    clearTimeout(this.#timer?.timeout);
    this.#timer = { ms: wait, timeout: setTimeout(() => this.#isClosed || void this.flush(), wait).unref() };
  }

  async #writeBatch(): Promise<void> {
    const [lines, ended] = [this.#lines.slice(), this.#ended.slice()];
    let changes = this.#takeChanges();
    // The journal is created before any CDR, so that the next start knows to look for a half-written CDR.
    const journal = (this.#journal ??= await this.#newJournal());

    if (lines.length > 0) {
      // The journal is written first. If the CDR then fails, recovery still knows when the call ended.
      if (changes.length > 0) await journal.append(changes);
      await (await this.#cdrFile()).append(lines);
      this.#lines.splice(0, lines.length);
      this.#backlogBytes -= lines.reduce((sum, { length }) => sum + length, 0);
      this.stats.written += lines.length;
      for (const call of this.#ended.splice(0, ended.length))
        this.#changed.add(Object.assign(call, { isRecorded: true }));
      changes = this.#takeChanges();
    }
    await journal.append([...changes, this.#checkpoint(this.#closed.splice(0))]);
    if (journal.size < Math.max(LEAST_COMPACTED_BYTES, 4 * this.#compactedBytes)) return;
    this.#journal = undefined;
    await journal.close();
    this.#journal = await this.#newJournal();
  }

  /** Returns the journal's new lines. */
  #takeChanges(): string[] {
    const lines: string[] = [];
    for (const call of this.#changed) {
      if (isSettled(call)) {
        if (this.#open.delete(call.id)) this.#closed.push(call.id);
        continue;
      }
      const line = lineOf(call);
      this.#open.set(call.id, line);
      lines.push(line);
    }
    this.#changed.clear();
    return lines;
  }

  async #newJournal(): Promise<LineFile> {
    const lines = [...this.#open.values(), this.#checkpoint([])];
    const chunks: string[] = [];
    while (lines.length > 0) chunks.push(lines.splice(0, LINES_AT_ONCE).join(''));
    await writeDurably(join(this.#folder, JOURNAL), chunks);
    const journal = await LineFile.open(this.#folder, JOURNAL);
    this.#compactedBytes = journal.size;
    return journal;
  }

  #checkpoint(closed: string[]): string {
    const { name, file } = (this.#cdrs ??= this.#nextFile());
    return lineOf({
      format: JOURNAL_FORMAT,
      file: name,
      offset: file?.size ?? 0,
      closed,
      time: this.#now,
    } satisfies Checkpoint);
  }

  async #cdrFile(): Promise<LineFile> {
    const { rotateSize, rotateTime } = this.#config.current.cdr;
    let current = (this.#cdrs ??= this.#nextFile());
    if (current.file && (current.file.size >= rotateSize || this.#now - current.since >= rotateTime)) {
      const full = current.file;
      current = this.#cdrs = this.#nextFile();
      await full.close();
    }
    return (current.file ??= await LineFile.open(this.#folder, current.name));
  }

  #nextFile(): CdrFile {
    const since = Math.max(this.#now, (this.#cdrs?.since ?? 0) + 1);
    return { name: `cdr-${new Date(since).toISOString().replace(/[-:.]/g, '')}.jsonl`, since };
  }

  get #now(): number {
    return wallTime(this.#clock);
  }
}
