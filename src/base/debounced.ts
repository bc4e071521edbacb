/** Runs a job once its triggers have paused, and never twice at once. A trigger during a run leads to one more. */
export class Debounced {
  readonly #job: () => Promise<void>;
  readonly #quietMs: number;
  #timer: NodeJS.Timeout | undefined;
  #waitingSince = 0;
  #running: Promise<void> | undefined;
  #isDue = false;

  constructor(quietMs: number, job: () => Promise<void>) {
    this.#quietMs = quietMs;
    this.#job = job;
  }

  get isIdle(): boolean {
    return !this.#timer && !this.#running;
  }

  /** Resolves when no run is under way. */
  get finished(): Promise<void> {
    return this.#running ?? Promise.resolve();
  }

  trigger(): void {
    if (!this.#timer) {
      this.#waitingSince = performance.now();
      this.#timer = setTimeout(() => void this.run(), this.#quietMs);
    } else if (performance.now() - this.#waitingSince < 25 * this.#quietMs) {
      // The delay is capped at 25 quiet periods, or a file that keeps changing would put the job off for ever.
      this.#timer.refresh();
    }
  }

  /** Resolves after a run that began no earlier than this call. */
  run(): Promise<void> {
    this.cancel();
    this.#isDue = true;
    return (this.#running ??= this.#loop());
  }

  cancel(): void {
    clearTimeout(this.#timer);
    this.#timer = undefined;
    this.#isDue = false;
  }

  async #loop(): Promise<void> {
    try {
      while (this.#isDue) {
        this.#isDue = false;
        await this.#job();
      }
    } finally {
      this.#running = undefined;
    }
  }
}
