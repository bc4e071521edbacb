const WINDOW_MS = 100;
const LEAST = 8;
/** What is let in on trust: quick turns of a few events say little about the next thousand. */
const UNPROVEN = 64;
/** Enough to keep the link full. When the main thread is the slower side, more would only age in the host's memory. */
const TURNS_AHEAD = 4;

/** How many events an isolate can be given and still handle them soon, going by its last turns. */
export class Window {
  size = UNPROVEN;
  /** Sums that fade as the isolate works. */
  #events = 0;
  #ms = 0;
  #largestTurn = 0;

  observe(events: number, wallMs: number): void {
    const kept = Math.exp(-wallMs / WINDOW_MS);
    this.#events = this.#events * kept + Math.max(events, 0);
    this.#ms = this.#ms * kept + wallMs;
    this.#largestTurn = Math.max(events, 0.9 * this.#largestTurn);
    const atThisPace = (this.#events * WINDOW_MS) / Math.max(this.#ms, 0.01);
    this.size = Math.max(LEAST, Math.min(atThisPace, Math.max(UNPROVEN, TURNS_AHEAD * this.#largestTurn)));
  }
}
