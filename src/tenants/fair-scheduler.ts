/** The characters read from one tenant's clients in one round of the event loop: at worst 10 to 20 ms of work. */
const SLICE = 512 * 1024;
/** Each frame is charged this many characters on top of its length. */
const FRAME_COST = 512;

/** A connection. It shares its tenant's slice with the tenant's other connections. */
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
 * Shares the main thread between tenants. Each tenant gets one slice of frames in a round of the event loop, however
 * many sockets it floods. Its other frames wait here, in order, while their sockets are paused.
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
