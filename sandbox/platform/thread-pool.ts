import { Piscina } from 'piscina';

const RETRY_MS = 1000;

type PoolOptions = NonNullable<ConstructorParameters<typeof Piscina>[0]>;

/**
 * A piscina pool whose tasks fail when its threads cannot start, where piscina would keep them waiting. After a failure
 * it runs its module's export `selfTest`, and again each second until that passes. `/readyz` shows the result.
 */
export class ThreadPool {
  /** Why the last self-test failed. */
  trouble: string | undefined;
  readonly #options: PoolOptions;
  #pool: Piscina<unknown, unknown> | undefined;
  #isTesting = false;
  #timer: NodeJS.Timeout | undefined;
  #isClosed = false;

  constructor(options: PoolOptions) {
    this.#options = options;
    this.#pool = this.#start();
  }

  /** Runs the export `name` of the pool's module. Aborting `signal` ends the thread that is running it. */
  async run<Result>(name: string, input: unknown, signal?: AbortSignal): Promise<Result> {
    if (this.#isClosed) throw new Error('the host is shutting down');
    try {
      return (await (this.#pool ??= this.#start()).run(input, { name, signal })) as Result;
    } catch (error) {
      this.test();
      throw error;
    }
  }

  /** Call when a task's result suggests that no task can succeed. */
  test(): void {
    if (this.#isTesting || this.#isClosed) return;
    this.#isTesting = true;
    void this.#testUntilPassed();
  }

  async close(): Promise<void> {
    this.#isClosed = true;
    clearTimeout(this.#timer);
    await this.#pool?.destroy();
  }

  #start(): Piscina<unknown, unknown> {
    // By default piscina blocks a thread's event loop between tasks.
    const pool = new Piscina<unknown, unknown>({
      atomics: 'disabled',
      recordTiming: false,
      execArgv: [],
      ...this.#options,
    });
    // piscina reports an error here if the thread had no task, as when it fails to start. Destroying the pool rejects
    // the tasks that wait, and the next task starts another pool.
    return pool.on('error', () => {
      if (this.#pool !== pool) return;
      this.#pool = undefined;
      void pool.destroy().catch(() => undefined);
    });
  }

  async #testUntilPassed(): Promise<void> {
    this.trouble = await this.run('selfTest', undefined).then(() => undefined, String);
    this.#isTesting = this.trouble !== undefined && !this.#isClosed;
    if (this.#isTesting) this.#timer = setTimeout(() => void this.#testUntilPassed(), RETRY_MS).unref();
  }
}
