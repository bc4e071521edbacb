import { Tally, type DropReason, type StackStats } from '../../metrics/stats.ts';
import type { Config, LiveConfig } from '../config/schema.ts';
import type { SparseLog } from '../log/sparse-log.ts';

type Who = { id: string };

/** Counts and logs what peers do wrong. */
export class Complaints {
  readonly limitHits = new Tally();
  readonly #log: SparseLog;
  readonly #stats: StackStats;
  readonly #config: LiveConfig;

  constructor(log: SparseLog, stats: StackStats, config: LiveConfig) {
    this.#log = log;
    this.#stats = stats;
    this.#config = config;
  }

  dropped({ id }: Who, reason: DropReason, detail: string): void {
    this.#stats.dropped.add(reason);
    this.#log.warn(reason, { userid: id }, `dropped a frame: ${detail}`);
  }

  limitHit({ id }: Who, limit: keyof Config['clients']): void {
    this.limitHits.add(limit);
    this.#log.warn(
      limit,
      { userid: id, limit },
      `a client reached clients.${limit} (${this.#config.current.clients[limit]})`,
    );
  }

  unreachable({ id }: Who, error: Error): void {
    this.#log.warn('unreachable', { server: id }, `cannot reach a listed server: ${error.message}`);
  }
}
