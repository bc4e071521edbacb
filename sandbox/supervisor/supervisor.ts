import { Runner, type RunnerEnd, type RunnerSettings } from './runner.ts';

/** Keeps the runners, by name. A runner starts when it is first needed, and stops after 3 s without an isolate. */
export class Supervisor {
  readonly #runners = new Map<string, Runner>();
  readonly #lost: (runner: Runner, end: RunnerEnd) => void;

  constructor(lost: (runner: Runner, end: RunnerEnd) => void) {
    this.#lost = lost;
  }

  get runners(): Iterable<Runner> {
    return this.#runners.values();
  }

  runner(name: string, settings: RunnerSettings): Runner {
    const running = this.#runners.get(name);
    if (running) return running;
    const runner = new Runner(name, settings, (end) => {
      this.#runners.delete(name);
      if (end.cause !== 'stopped') this.#lost(runner, end);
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
