import { Runner, type RunnerEnd, type RunnerSettings } from './runner.ts';

/** One runner can die as it starts by chance, as of a signal. This many in a row show that none can start. */
const FAILED_STARTS = 3;
/** A plugin that needs a runner asks for one more often than this. */
const FAILED_START_MS = 30_000;

/** Keeps the runners, by name. A runner starts when it is first needed, and stops after 3 s without an isolate. */
export class Supervisor {
  readonly #runners = new Map<string, Runner>();
  readonly #lost: (runner: Runner, end: RunnerEnd) => void;
  #failedStarts = { count: 0, lastAt: 0, message: '' };

  constructor(lost: (runner: Runner, end: RunnerEnd) => void) {
    this.#lost = lost;
  }

  get runners(): Iterable<Runner> {
    return this.#runners.values();
  }

  /** Why no runner can start. */
  get trouble(): string | undefined {
    const { count, lastAt, message } = this.#failedStarts;
    const isRecent = performance.now() - lastAt < FAILED_START_MS;
    const hasRecovered = this.#runners.values().some(({ hasStarted, spawnedAt }) => hasStarted && spawnedAt >= lastAt);
    return count >= FAILED_STARTS && isRecent && !hasRecovered ? message : undefined;
  }

  runner(name: string, settings: RunnerSettings): Runner {
    const running = this.#runners.get(name);
    if (running) return running;
    const runner = new Runner(name, settings, (end) => {
      this.#runners.delete(name);
      if (runner.hasStarted) this.#failedStarts.count = 0;
      if (end.cause === 'stopped') return;
      if (!runner.hasStarted)
        this.#failedStarts = { count: this.#failedStarts.count + 1, lastAt: performance.now(), message: end.message };
      this.#lost(runner, end);
    });
    this.#runners.set(name, runner);
    return runner;
  }

  /** A change in the number of threads applies only to runners that start later. */
  configure(settings: RunnerSettings): void {
    for (const runner of this.#runners.values()) runner.settings = settings;
  }

  async stop(): Promise<void> {
    const runners = [...this.#runners.values()];
    for (const runner of runners) runner.stop();
    await Promise.all(runners.map(({ gone }) => gone));
  }
}
