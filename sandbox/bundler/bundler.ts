import { builtFile } from '../platform/built.ts';
import { afterRunning } from '../platform/running-time.ts';
import { describeError } from '../platform/system-error.ts';
import { ThreadPool } from '../platform/thread-pool.ts';
import type { BuildFailure, BuildOrder, FreshBuild, stampInputs } from './build.ts';

const MAX_THREADS = 4;
const IDLE_THREAD_MS = 30_000;
/** Extra time after `buildTime` before we abort. The thread enforces `buildTime` itself, unless it is stuck. */
const SLACK_MS = 5000;

/** Builds plugins off the main thread. Each tenant has one build under way at most, so it cannot crowd out another. */
export class Bundler {
  readonly #queues = new Map<string, Promise<unknown>>();
  readonly #pool = new ThreadPool({
    filename: builtFile('bundler/build.js'),
    minThreads: 1,
    maxThreads: MAX_THREADS,
    idleTimeout: IDLE_THREAD_MS,
  });

  /** Why no plugin can be built just now. */
  get trouble(): string | undefined {
    return this.#pool.trouble;
  }

  build(tenant: string, order: BuildOrder): Promise<FreshBuild | BuildFailure> {
    const result = (this.#queues.get(tenant) ?? Promise.resolve()).then(() => this.#run(order));
    this.#queues.set(tenant, result);
    return result.finally(() => this.#queues.get(tenant) === result && this.#queues.delete(tenant));
  }

  /** See {@link stampInputs}. */
  stamp(lists: string[]): Promise<ReturnType<typeof stampInputs>> {
    return this.#pool.run('stampInputs', lists);
  }

  close(): Promise<void> {
    return this.#pool.close();
  }

  async #run(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
    const result = await this.#runOnThread(order);
    // A plugin's source can bring esbuild down, so only a test with no source shows that no build can run.
    if ('error' in result && result.isTransient) this.#pool.test();
    return result;
  }

  async #runOnThread(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
    // A build may have to wait for a thread, so its time-out also covers the builds ahead of it.
    const ahead = Math.floor(this.#queues.size / MAX_THREADS);
    const hung = new AbortController();
    const cancel = afterRunning((ahead + 1) * order.limits.buildTime + SLACK_MS, () => hung.abort());
    try {
      return await this.#pool.run('default', order, hung.signal);
    } catch (error) {
      if (hung.signal.aborted)
        return { error: `${order.label}: the build hung (limits.buildTime)`, limit: 'buildTime' };
      return { error: `${order.label}: its build thread has failed: ${describeError(error)}`, isTransient: true };
    } finally {
      cancel();
    }
  }
}
