import type { Clock, Timer } from '../../../base/clock.ts';

/** RFC 3261 §17.1.1.1, in milliseconds. */
export const T1 = 500;
export const T2 = 4000;
export const T4 = 5000;
/** Timers B, D, F, H and J, and L and M of RFC 6026. */
export const TRANSACTION_MS = 64 * T1;

/** Retransmits at intervals that double from T1 up to `longest`, and gives up after 64 × T1. */
export class RetransmitTimer implements Timer {
  readonly #clock: Clock;
  readonly #longest: number;
  readonly #retransmit: () => void;
  readonly #gaveUp: () => void;
  #left = TRANSACTION_MS;
  #interval = T1;
  #timer: Timer;

  constructor(clock: Clock, longest: number, retransmit: () => void, gaveUp: () => void) {
    this.#clock = clock;
    this.#longest = longest;
    this.#retransmit = retransmit;
    this.#gaveUp = gaveUp;
    this.#timer = this.#wait();
  }

  /** Switches to the longest interval after the next retransmission. */
  slowDown(): void {
    this.#interval = this.#longest;
  }

  cancel(): void {
    this.#timer.cancel();
  }

  #wait(): Timer {
    if (this.#interval >= this.#left) return this.#clock.after(this.#left, this.#gaveUp);
    this.#left -= this.#interval;
    return this.#clock.after(this.#interval, () => {
      this.#interval = Math.min(2 * this.#interval, this.#longest);
      this.#timer = this.#wait();
      this.#retransmit();
    });
  }
}
