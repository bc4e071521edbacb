import { Piscina } from 'piscina';
import { builtFile } from '../platform/built.ts';
import type { BuildFailure, BuildOrder, FreshBuild } from './build.ts';

const MAX_THREADS = 4;
const IDLE_THREAD_MS = 30_000;
/** Extra time after `buildTime` before we abort. The thread enforces `buildTime` itself, unless it is stuck. */
const SLACK_MS = 5000;

/** Builds plugins off the main thread. Each tenant has one build under way at most, so it cannot crowd out another. */
export class Bundler {
  readonly #queues = new Map<string, Promise<unknown>>();
  readonly #pool = new Piscina<BuildOrder, FreshBuild | BuildFailure>({
    filename: builtFile('bundler/build.js'),
    minThreads: 1,
    maxThreads: MAX_THREADS,
    idleTimeout: IDLE_THREAD_MS,
    atomics: 'disabled',
    recordTiming: false,
    execArgv: [],
  });

  constructor() {
    // A thread's error rejects the build that it was running. An error between builds only ends the thread.
    this.#pool.on('error', () => undefined);
  }

  build(tenant: string, order: BuildOrder): Promise<FreshBuild | BuildFailure> {
    const result = (this.#queues.get(tenant) ?? Promise.resolve()).then(() => this.#run(order));
    this.#queues.set(tenant, result);
    return result.finally(() => this.#queues.get(tenant) === result && this.#queues.delete(tenant));
  }

  close(): Promise<void> {
    return this.#pool.destroy();
  }

  async #run(order: BuildOrder): Promise<FreshBuild | BuildFailure> {
    // A build may have to wait for a thread, so its time-out also covers the builds ahead of it.
    const ahead = Math.floor(this.#queues.size / MAX_THREADS);
    const signal = AbortSignal.timeout((ahead + 1) * order.limits.buildTime + SLACK_MS);
    try {
      return await this.#pool.run(order, { signal });
    } catch (error) {
      if (!signal.aborted) return { error: `${order.label}: the build failed: ${String(error)}` };
      return { error: `${order.label}: the build hung (limits.buildTime)`, limit: 'buildTime' };
    }
  }
}
