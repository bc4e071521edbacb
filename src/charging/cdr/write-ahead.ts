import type { CdrWriter } from './writer.ts';

/** In real time. */
const LONGEST_WAIT_MS = 100;

/**
 * Holds credit-control requests until the journal has their calls, so that a crash leaves no session that the next start
 * does not know of. A batch that takes too long holds nothing more.
 */
export class WriteAhead {
  readonly #writer: CdrWriter;
  /** The requests in the batch that is being written, and those for the next. */
  #writing: (() => void)[] = [];
  #next: (() => void)[] = [];
  #isAtWork = false;
  #isSlow = false;
  #isClosed = false;

  constructor(writer: CdrWriter) {
    this.#writer = writer;
  }

  get isBusy(): boolean {
    return this.#writing.length + this.#next.length > 0;
  }

  hold(send: () => void): void {
    if (this.#isSlow || this.#isClosed || this.#writer.trouble) return send();
    this.#next.push(send);
    if (!this.#isAtWork) queueMicrotask(() => void this.#write());
    this.#isAtWork = true;
  }

  /** From now on nothing is held. */
  close(): void {
    this.#isClosed = true;
    this.#release();
  }

  #release(): void {
    for (const send of [...this.#writing.splice(0), ...this.#next.splice(0)]) send();
  }

  async #write(): Promise<void> {
    while (this.#next.length > 0) {
      this.#writing = this.#next.splice(0);
      const timer = setTimeout(() => {
        this.#isSlow = true;
        this.#release();
      }, LONGEST_WAIT_MS);
      await this.#writer.sync();
      clearTimeout(timer);
      this.#isSlow = false;
      for (const send of this.#writing.splice(0)) send();
    }
    this.#isAtWork = false;
  }
}
