const WINDOW_MS = 100;
const MIN_SIZE = 8;
/** The window that needs no evidence. Quick turns of a few events say little about the next thousand events. */
const INITIAL_SIZE = 64;
/**
 * The window holds at most this many turns, which keeps the link full. When the main thread is the bottleneck, further
 * events would only wait in the host's memory.
 */
const TURNS_AHEAD = 4;

/** Estimates from an isolate's recent turns how many events it can be given and still handle within 100 ms. */
export class Window {
  size = INITIAL_SIZE;
  /** Sums of events and of running time, which decay exponentially as the isolate runs. */
  #events = 0;
  #ms = 0;
  #largestTurn = 0;

  observe(events: number, wallMs: number): void {
    const kept = Math.exp(-wallMs / WINDOW_MS);
    this.#events = this.#events * kept + Math.max(events, 0);
    this.#ms = this.#ms * kept + wallMs;
    this.#largestTurn = Math.max(events, 0.9 * this.#largestTurn);
    const atThisPace = (this.#events * WINDOW_MS) / Math.max(this.#ms, 0.01);
    this.size = Math.max(MIN_SIZE, Math.min(atThisPace, Math.max(INITIAL_SIZE, TURNS_AHEAD * this.#largestTurn)));
  }
}
