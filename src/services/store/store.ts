import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { z } from 'zod';
import {
  MAX_KEY_LENGTH,
  MAX_LISTED_KEYS,
  type StoreRequest,
  type StoreResult,
} from '../../../sandbox/contract/boundary/services.ts';
import { PACKAGE_ROOT } from '../../../sandbox/platform/built.ts';
import { ThreadPool } from '../../../sandbox/platform/thread-pool.ts';
import { wallTime, type Clock } from '../../base/clock.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { natsSettings } from '../../nats/settings.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { buffersFull, checked, overLimit, ServiceError, type Principal, type Service } from '../service.ts';
import type { Answer, Operation } from './operation.ts';
import type { Batch } from './thread.ts';

const FILE = 'store.sqlite';
export const STORE_FILE = `data/${FILE}`;
export const UNMOVED = `${STORE_FILE} is not read in a cluster: \`slphost move-store\` moves what it holds to NATS`;

/** The most operations of one tenant in a batch. Each batch serves every waiting tenant, so none can starve another. */
const SHARE = 32;
const LONGEST_TTL_MS = 100 * 365 * 86_400_000;

const TEXT = `must be text of up to ${MAX_KEY_LENGTH} characters, with no NUL or half of a surrogate pair`;
const text = z
  .string({ error: TEXT })
  .refine((value) => value.length <= MAX_KEY_LENGTH && value.isWellFormed() && !value.includes('\0'), { error: TEXT });
const key = text.min(1, { error: 'must not be empty' });
const TTL = { error: 'must be a number of milliseconds above 0, and at most 100 years' };
const LIMIT = { error: `must be a whole number from 1 to ${MAX_LISTED_KEYS}` };

const storeCall = z.discriminatedUnion('op', [
  z.object({ op: z.literal('get'), key }),
  z.object({
    op: z.literal('set'),
    key,
    value: z.string().nullable(),
    expected: z.string().nullable().optional(),
    ttlMs: z.number(TTL).positive(TTL).max(LONGEST_TTL_MS, TTL).nullable(),
  }),
  z.object({
    op: z.literal('keys'),
    prefix: text,
    after: text,
    limit: z.int(LIMIT).min(1, LIMIT).max(MAX_LISTED_KEYS, LIMIT),
  }),
]) satisfies z.ZodType<StoreRequest>;

interface Waiting {
  operation: Operation;
  resolve: (answer: Answer) => void;
  reject: (error: unknown) => void;
}

/**
 * Runs one batch at a time. On SQLite all tenants share one queue, and so one wait for the disk. In a cluster each
 * tenant has its own, since one tenant's batch can wait long for NATS while the thread is free.
 */
interface BatchQueue {
  queues: Map<Tenant, Waiting[]>;
  working: Promise<void>;
}

/** The main thread's side of the store. Its thread and its file are made when a plugin first uses it. */
export class Store implements Service {
  readonly #path: string;
  readonly #clock: Clock;
  readonly #config: LiveConfig;
  readonly #batchQueues = new Map<Tenant | 'all', BatchQueue>();
  #pool: ThreadPool | undefined;

  constructor(dataFolder: string, clock: Clock, config: LiveConfig) {
    this.#config = config;
    this.#path = join(dataFolder, FILE);
    this.#clock = clock;
  }

  async perform(principal: Principal, unchecked: unknown): Promise<StoreResult> {
    const { tenant, name, limits } = principal;
    const call = checked(storeCall, unchecked);
    if (call.op === 'set' && Buffer.byteLength(call.value ?? '') > limits.storeValue)
      throw overLimit(principal, 'storeValue', 'bytes in a value');
    const maxBytes = { storeSize: limits.storeSize, storeTotal: tenant.settings.limits.storeTotal };
    const operation = { owner: `${tenant.name}/${name}`, call, maxBytes };
    const answer = await new Promise<Answer>((resolve, reject) => {
      const { queues } = this.#batchQueueOf(tenant);
      const queue = queues.get(tenant) ?? [];
      queue.push({ operation, resolve, reject });
      queues.set(tenant, queue);
    });
    if ('result' in answer) return answer.result;
    if ('failed' in answer) throw new ServiceError('Error', answer.failed);
    if (answer.exceeded === 'storeSize') throw overLimit(principal, 'storeSize', 'bytes stored');
    tenant.limitHit('storeTotal');
    throw new ServiceError('RangeError', `more than ${maxBytes.storeTotal} bytes for the tenant (limits.storeTotal)`);
  }

  /** Why the store's thread cannot run. */
  get trouble(): string | undefined {
    return this.#pool?.trouble;
  }

  get isBusy(): boolean {
    return this.#batchQueues.size > 0;
  }

  /** Whether the host is in a cluster but still has a SQLite file, whose entries have not been moved to NATS. */
  async hasUnmoved(): Promise<boolean> {
    return this.#config.current.cluster !== undefined && stat(this.#path).then(Boolean, () => false);
  }

  /** Finishes the operations that are already queued, and then stops the thread. */
  async close(): Promise<void> {
    await Promise.all(this.#batchQueues.values().map(({ working }) => working));
    // A thread that cannot run has nothing open.
    await this.#pool?.run('close', undefined).catch(() => undefined);
    await this.#pool?.close();
  }

  #batchQueueOf(tenant: Tenant): BatchQueue {
    const key = this.#config.current.cluster ? tenant : 'all';
    const queues: BatchQueue['queues'] = new Map();
    const batchQueue = this.#batchQueues.get(key) ?? {
      queues,
      working: Promise.resolve().then(() => this.#work(key, queues)),
    };
    this.#batchQueues.set(key, batchQueue);
    return batchQueue;
  }

  async #work(key: Tenant | 'all', queues: BatchQueue['queues']): Promise<void> {
    while (queues.size > 0) {
      const batch = this.#takeBatch(queues);
      try {
        const operations = batch.map(({ operation }) => operation);
        const now = Math.floor(wallTime(this.#clock));
        const { cluster } = this.#config.current;
        const place = cluster ? natsSettings(cluster) : this.#path;
        const answers = await (this.#pool ??= startThread()).run<Answer[]>('default', {
          place,
          now,
          operations,
        } satisfies Batch);
        answers.forEach((answer, index) => batch[index]?.resolve(answer));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    }
    this.#batchQueues.delete(key);
  }

  #takeBatch(queues: BatchQueue['queues']): Waiting[] {
    const batch: Waiting[] = [];
    for (const [tenant, queue] of queues) {
      // A tenant whose buffers are full is refused, since the answers to reads can be far larger than the requests.
      if (tenant.quota.fullness >= 1) {
        const error = buffersFull();
        tenant.limitHit('buffers');
        for (const { reject } of queue.splice(0, SHARE)) reject(error);
      } else {
        batch.push(...queue.splice(0, SHARE));
      }
      if (queue.length === 0) queues.delete(tenant);
    }
    return batch;
  }
}

function startThread(): ThreadPool {
  return new ThreadPool({
    filename: join(PACKAGE_ROOT, 'dist/src/services/store/thread.js'),
    minThreads: 1,
    maxThreads: 1,
    concurrentTasksPerWorker: 2 ** 16,
    idleTimeout: Infinity,
  });
}
