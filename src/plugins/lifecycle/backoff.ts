const FIRST_PAUSE_MS = 250;
const LONGEST_PAUSE_MS = 10_000;
/** After this long without a failure, the earlier ones no longer count. */
const MEMORY_MS = 60_000;
/** An instance that has run for this long, and then fails through no fault of its own, is replaced at once. */
const STABLE_MS = 1000;

/** How long a plugin waits before it starts again: not at all the first time, then twice as long each time. */
export class Backoff {
  #failures = 0;
  #ownFailures = 0;
  #lastAt = -Infinity;
  #runningSince = Infinity;

  /** The recent failures that were the plugin's own doing. */
  get ownFailures(): number {
    return this.#ownFailures;
  }

  get isClear(): boolean {
    return this.#failures === 0;
  }

  started(now: number): void {
    this.#runningSince = now;
  }

  /** Call for each failure. Returns the pause, in milliseconds. */
  next(now: number, isOwn: boolean, mustPause: boolean): number {
    const wasStable = !isOwn && now - this.#runningSince >= STABLE_MS;
    if (now - this.#lastAt > MEMORY_MS) this.reset();
    this.#lastAt = now;
    this.#runningSince = Infinity;
    if (mustPause || wasStable) this.#failures ||= 1;
    if (wasStable) return 0;
    if (isOwn) this.#ownFailures++;
    return this.#failures++ === 0 ? 0 : Math.min(FIRST_PAUSE_MS * 2 ** (this.#failures - 2), LONGEST_PAUSE_MS);
  }

  reset(): void {
    this.#failures = this.#ownFailures = 0;
  }
}
