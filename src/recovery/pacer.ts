/** In real time. At this pace 20,000 calls are checked in ten seconds, and no peer's socket buffer overflows. */
const ROUND_MS = 50;
const SENT_PER_ROUND = 100;

/** One step of a job. After `done` or `sentLast` the job is over. */
export type Step = () => 'sent' | 'waiting' | 'done' | 'sentLast';

/** Spreads out the requests that follow a restore. */
export class Pacer {
  readonly #jobs = new Set<Step>();
  #timer: NodeJS.Timeout | undefined;
  #isStarted = false;

  add(step: Step): void {
    this.#jobs.add(step);
    this.#timer ??= setInterval(() => this.run(), ROUND_MS).unref();
  }

  /** No job takes a step before this, since the host would drop the responses. */
  start(): void {
    this.#isStarted = true;
    this.run();
  }

  run(): void {
    if (!this.#isStarted) return;
    let sent = 0;
    for (const step of this.#jobs) {
      const result = step();
      if (result === 'done' || result === 'sentLast') this.#jobs.delete(step);
      if ((result === 'sent' || result === 'sentLast') && ++sent === SENT_PER_ROUND) break;
    }
    if (this.#jobs.size === 0) this.stop();
  }

  stop(): void {
    clearInterval(this.#timer);
    this.#timer = undefined;
    this.#jobs.clear();
  }
}
