import { write } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { isatty } from 'node:tty';
import { promisify } from 'node:util';
import { codeOf, describeError } from '../../../sandbox/platform/system-error.ts';
import { forTerminal } from './terminal.ts';

const STDOUT = 1;
/** The most that waits for a slow reader. Further lines are dropped. */
const MAX_UNWRITTEN_BYTES = 16 * 2 ** 20;
const BATCH_BYTES = 64 * 1024;
/** A full pipe is tried again after 1 ms, and then at doubling intervals up to this. */
const LONGEST_RETRY_MS = 64;
const FLUSH_MS = 1000;
const NEWLINE = 0x0a;

const writeAsync = promisify(write);

/**
 * The log's destination: JSON lines, or plain lines on a terminal. Node's thread pool does the writing, so the host never
 * waits for its log. A line that cannot be written is dropped and counted.
 */
export class StandardOutput {
  dropped = 0;
  readonly #isTerminal = isatty(STDOUT);
  #lines: string[] = [];
  #bytes = 0;
  #writing: Promise<void> | undefined;
  /** The lines that were dropped since the log last said so, and why. */
  #loss: { lines: number; cause: string } | undefined;
  /** Whether the last write ended in the middle of a line. */
  #isTorn = false;

  write(line: string): void {
    if (this.#bytes + line.length > MAX_UNWRITTEN_BYTES) return this.#drop(1, 'it was not being read');
    this.#lines.push(line);
    this.#bytes += line.length;
    this.#writing ??= this.#writeAll();
  }

  /** Waits up to a second. Resolves to whether no write is under way any more. */
  flush(): Promise<boolean> {
    return Promise.race([Promise.resolve(this.#writing).then(() => true), sleep(FLUSH_MS, false)]);
  }

  async #writeAll(): Promise<void> {
    while (this.#lines.length > 0) {
      const backlog = this.#lines;
      this.#lines = [];
      for (let start = 0, end = 0; start < backlog.length; start = end) {
        let bytes = 0;
        while (end < backlog.length && bytes < BATCH_BYTES) bytes += backlog[end++]?.length ?? 0;
        const isWritten = await this.#writeLines(backlog.slice(start, end));
        this.#bytes -= bytes;
        if (isWritten) await this.#reportLoss();
      }
    }
    this.#writing = undefined;
  }

  async #writeLines(lines: string[]): Promise<boolean> {
    const texts = lines.map((line) => this.#shown(line));
    const { unwritten, error } = await this.#put(texts.join(''));
    let lost = 0;
    for (let left = unwritten; left > 0 && lost < texts.length;) left -= Buffer.byteLength(texts.at(-++lost) ?? '');
    if (lost > 0) this.#drop(lost, describeError(error));
    return lost === 0;
  }

  async #reportLoss(): Promise<void> {
    const loss = this.#loss;
    if (!loss) return;
    const { lines, cause } = loss;
    const entry = { level: 'warn', time: new Date().toISOString(), msg: `the log has lost ${lines} lines: ${cause}` };
    const { unwritten } = await this.#put(this.#shown(`${JSON.stringify(entry)}\n`));
    if (unwritten === 0 && (loss.lines -= lines) === 0) this.#loss = undefined;
  }

  /** Waits for a full pipe, and gives up at any other error. */
  async #put(text: string): Promise<{ unwritten: number; error?: unknown }> {
    let rest = Buffer.from(this.#isTorn ? `\n${text}` : text);
    for (let retryMs = 1; rest.length > 0;) {
      try {
        const { bytesWritten } = await writeAsync(STDOUT, rest);
        if (bytesWritten > 0) this.#isTorn = rest[bytesWritten - 1] !== NEWLINE;
        rest = rest.subarray(bytesWritten);
        retryMs = 1;
      } catch (error) {
        if (codeOf(error) !== 'EAGAIN') return { unwritten: rest.length, error };
        await sleep(retryMs);
        retryMs = Math.min(2 * retryMs, LONGEST_RETRY_MS);
      }
    }
    return { unwritten: 0 };
  }

  #shown(line: string): string {
    return this.#isTerminal ? forTerminal(line) : line;
  }

  #drop(lines: number, cause: string): void {
    this.dropped += lines;
    (this.#loss ??= { lines: 0, cause }).lines += lines;
  }
}
