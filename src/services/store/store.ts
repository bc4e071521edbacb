import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { Piscina } from 'piscina';
import { z } from 'zod';
import {
  MAX_KEY_LENGTH,
  MAX_LISTED_KEYS,
  type StoreRequest,
  type StoreResult,
} from '../../../sandbox/contract/boundary/services.ts';
import { PACKAGE_ROOT } from '../../../sandbox/platform/built.ts';
import { wallTime, type Clock } from '../../base/clock.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { natsSettings } from '../../nats/settings.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { buffersFull, checked, overLimit, ServiceError, type Principal, type Service } from '../service.ts';
import type { Answer, Operation } from './operation.ts';
import type { Batch } from './thread.ts';

export const STORE_FILE = 'data/store.sqlite';
export const UNMOVED = `${STORE_FILE} is not read in a cluster: \`slphost move-store\` moves what it holds to NATS`;

/** One tenant's part of a batch. Every tenant that waits is in each batch, so none waits behind another's queue. */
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
 * Has one batch under way at a time. On SQLite all tenants share one, and so one wait for the disk. In a cluster each has
 * its own, since one tenant's batch can take long while the thread is free.
 */
interface Lane {
  queues: Map<Tenant, Waiting[]>;
  working: Promise<void>;
}

/** The main thread's side of the store. Its thread and its file are made when a plugin first uses it. */
export class Store implements Service {
  readonly #path: string;
  readonly #clock: Clock;
  readonly #config: LiveConfig;
  readonly #lanes = new Map<Tenant | 'all', Lane>();
  #pool: Piscina<Batch, Answer[]> | undefined;

  constructor(root: string, clock: Clock, config: LiveConfig) {
    this.#config = config;
    this.#path = join(root, STORE_FILE);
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
      const { queues } = this.#laneOf(tenant);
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

  get isBusy(): boolean {
    return this.#lanes.size > 0;
  }

  /** Whether it is in a cluster, and there is still a file from before. */
  async hasUnmoved(): Promise<boolean> {
    return this.#config.current.cluster !== undefined && stat(this.#path).then(Boolean, () => false);
  }

  /** What has been asked is still done. */
  async close(): Promise<void> {
    await Promise.all(this.#lanes.values().map(({ working }) => working));
    await this.#pool?.run('close');
    await this.#pool?.destroy();
  }

  #laneOf(tenant: Tenant): Lane {
    const key = this.#config.current.cluster ? tenant : 'all';
    const queues: Lane['queues'] = new Map();
    const lane = this.#lanes.get(key) ?? { queues, working: Promise.resolve().then(() => this.#work(key, queues)) };
    this.#lanes.set(key, lane);
    return lane;
  }

  async #work(key: Tenant | 'all', queues: Lane['queues']): Promise<void> {
    while (queues.size > 0) {
      const batch = this.#takeBatch(queues);
      try {
        const operations = batch.map(({ operation }) => operation);
        const now = Math.floor(wallTime(this.#clock));
        const { cluster } = this.#config.current;
        const place = cluster ? natsSettings(cluster) : this.#path;
        const answers = await (this.#pool ??= startThread()).run({ place, now, operations });
        answers.forEach((answer, index) => batch[index]?.resolve(answer));
      } catch (error) {
        for (const { reject } of batch) reject(error);
      }
    }
    this.#lanes.delete(key);
  }

  #takeBatch(queues: Lane['queues']): Waiting[] {
    const batch: Waiting[] = [];
    for (const [tenant, queue] of queues) {
      // The answers to reads could be far larger than the questions.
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

function startThread(): Piscina<Batch, Answer[]> {
  const pool = new Piscina<Batch, Answer[]>({
    filename: join(PACKAGE_ROOT, 'dist/src/services/store/thread.js'),
    minThreads: 1,
    maxThreads: 1,
    // Or the thread's event loop would stand still between batches, and with it the connection to NATS.
    atomics: 'disabled',
    concurrentTasksPerWorker: 2 ** 16,
    idleTimeout: Infinity,
    recordTiming: false,
    execArgv: [],
  });
  // An error reaches the batch that was running, and the pool starts another thread.
  return pool.on('error', () => undefined);
}
