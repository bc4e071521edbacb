/** What a tenant's clients may have read in one round of the event loop: 10 to 20 ms of work at the worst. */
const SLICE = 512 * 1024;
/** A frame costs this many characters more than it has. */
const FRAME_COST = 512;

/** A connection whose frames are handled in turn with those of its tenant's others. */
export interface Reader {
  /** `undefined` stands for a control frame. */
  handle(text: string | undefined): void;
  pause(until: Promise<void>): void;
}

interface Deferred {
  frames: (string | undefined)[];
  handled: number;
  done: () => void;
}

/**
 * Shares the main thread between tenants. However many sockets one tenant floods, the others' are read after one slice
 * of its frames. The rest wait here, in order, while their sockets are paused.
 */
export class FairScheduler {
  #spent = 0;
  readonly #deferred = new Map<Reader, Deferred>();

  take(reader: Reader, text: string | undefined): void {
    if (this.#spent < SLICE) return this.#handle(reader, text);
    const waiting = this.#deferred.get(reader);
    if (waiting) waiting.frames.push(text);
    else reader.pause(new Promise((done) => this.#deferred.set(reader, { frames: [text], handled: 0, done })));
  }

  #handle(reader: Reader, text: string | undefined): void {
    if (this.#spent === 0) setImmediate(this.#nextRound);
    this.#spent += (text?.length ?? 0) + FRAME_COST;
    reader.handle(text);
  }

  readonly #nextRound = (): void => {
    this.#spent = 0;
    for (const [reader, waiting] of this.#deferred) {
      while (waiting.handled < waiting.frames.length) {
        if (this.#spent >= SLICE) return;
        this.#handle(reader, waiting.frames[waiting.handled++]);
      }
      this.#deferred.delete(reader);
      waiting.done();
    }
  };
}
