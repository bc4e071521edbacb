/** What a tenant's clients may have read in one round of the event loop: 10 to 20 ms of work at the worst. */
const SLICE = 512 * 1024;
/** A frame costs this many characters more than it has. */
const FRAME_COST = 512;

interface Deferred {
  cost: number;
  handle: () => void;
  done: () => void;
}

/**
 * Shares the main thread between tenants. However many sockets one tenant floods, the others' are read after one slice
 * of its frames. The rest wait here, in order, while their sockets are paused.
 */
export class Intake {
  #spent = 0;
  #deferred: Deferred[] = [];

  /** Whether a frame of this length may be handled at once. If not, it must be given to {@link defer}. */
  hasRoom(length: number): boolean {
    if (this.#spent >= SLICE) return false;
    this.#spend(length + FRAME_COST);
    return true;
  }

  /** Resolves when the frame has been handled. */
  defer(length: number, handle: () => void): Promise<void> {
    return new Promise((done) => this.#deferred.push({ cost: length + FRAME_COST, handle, done }));
  }

  #spend(cost: number): void {
    if (this.#spent === 0) setImmediate(this.#nextRound);
    this.#spent += cost;
  }

  readonly #nextRound = (): void => {
    this.#spent = 0;
    let handled = 0;
    for (const { cost, handle, done } of this.#deferred) {
      if (this.#spent >= SLICE) break;
      this.#spend(cost);
      handled++;
      handle();
      done();
    }
    if (handled > 0) this.#deferred = this.#deferred.slice(handled);
  };
}
