import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../../sandbox/platform/built.ts';
import { ThreadPool } from '../../../sandbox/platform/thread-pool.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { natsSettings } from '../../nats/settings.ts';
import type { Database } from './database.ts';
import type { Order } from './thread.ts';

const FILE = 'calls.sqlite';

/** The main thread's side of the database of snapshots. Its thread starts with the first use. */
export class DatabaseThread {
  readonly path: string;
  readonly #config: LiveConfig;
  #pool: ThreadPool | undefined;

  constructor(dataFolder: string, config: LiveConfig) {
    this.path = join(dataFolder, FILE);
    this.#config = config;
  }

  /** Whether there is anything to read. */
  async exists(): Promise<boolean> {
    return this.#config.current.cluster !== undefined || stat(this.path).then(Boolean, () => false);
  }

  run<Method extends keyof Database>(
    method: Method,
    ...values: Parameters<Database[Method]>
  ): Promise<Awaited<ReturnType<Database[Method]>>> {
    const { cluster } = this.#config.current;
    this.#pool ??= new ThreadPool({
      filename: join(PACKAGE_ROOT, 'dist/src/recovery/store/thread.js'),
      minThreads: 1,
      maxThreads: 1,
      concurrentTasksPerWorker: 64,
      idleTimeout: Infinity,
    });
    const order: Order = { place: cluster ? natsSettings(cluster) : this.path, method, values };
    return this.#pool.run('default', order);
  }

  async close(): Promise<void> {
    if (this.#pool) await this.run('close').catch(() => undefined);
    await this.#pool?.close();
  }
}
