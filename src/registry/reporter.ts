import { PluginStats } from '../../metrics/stats.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { LogLevel } from '../../sandbox/contract/turn.ts';
import type { Clock } from '../clock.ts';
import type { Limits } from '../config/schema.ts';
import type { Log } from '../log/log.ts';
import { SparseLog } from '../log/sparse-log.ts';
import { TokenBucket } from '../token-bucket.ts';
import type { Tenant } from './tenant.ts';

export interface LineFields {
  version?: number;
  task?: number;
  dialogue?: string;
  stack?: string;
}

/** All that is logged and counted about one plugin. */
export class Reporter {
  readonly stats = new PluginStats();
  /** For the host's own lines about the plugin. */
  readonly log: Log;
  readonly #sparse: SparseLog;
  readonly #tenant: Tenant;
  readonly #clock: Clock;
  readonly #lines = new TokenBucket();
  readonly #errorLines = new TokenBucket();

  constructor(log: Log, clock: Clock, tenant: Tenant, slp: string) {
    this.log = log.child({ tenant: tenant.name, slp });
    this.#sparse = new SparseLog(this.log, clock);
    this.#tenant = tenant;
    this.#clock = clock;
  }

  /** A line that the plugin can cause at will. Errors have an allowance of their own, so that chatter cannot hide them. */
  line(level: LogLevel, fields: LineFields, text: string): void {
    if (!this.log.isLevelEnabled(level)) return;
    const bucket = level === 'error' ? this.#errorLines : this.#lines;
    if (bucket.take(this.#tenant.settings.limits.logRate, this.#clock.now())) this.log[level](fields, text);
    else this.limitHit('logRate');
  }

  limitHit(limit: keyof Limits, times = 1): void {
    this.stats.limitHits.add(limit, times);
    this.#sparse.warn(limit, { limit }, `the plugin reached limits.${limit} (${this.#tenant.settings.limits[limit]})`);
  }

  /** Counts a limit as hit, and words the refusal of the dialogue that hit it. */
  overloaded(limit: keyof Limits): Refusal {
    this.limitHit(limit);
    return { code: 503, reason: `The SLP is at its limit: ${limit}`, retryAfter: 1 };
  }
}
