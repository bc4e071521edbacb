import { randomUUID } from 'node:crypto';
import type { Clock } from '../base/clock.ts';
import { RateLimiter } from '../base/rate-limiter.ts';
import type { PerTenant } from '../tenants/per-tenant.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Hide } from './redact.ts';
import { traceFilterSchema, type TraceFilter } from './shapes.ts';
import { Trace, type Heading, type Keeper } from './trace.ts';

/**
 * The characters searched for credentials each second. This bounds the time that tracing takes, however large and many
 * the messages are.
 */
const READ_PER_SECOND = 512 * 1024;
const READ_AHEAD_S = 4;

export type TraceRings = PerTenant<TraceRing>;

/** One tenant's latest traces, and the choice of what to trace. */
export class TraceRing implements Keeper {
  readonly clock: Clock;
  /** Chooses what is traced. It is not saved, so a change lasts until the host stops. */
  filter: TraceFilter = traceFilterSchema.parse({});
  readonly #tenant: Tenant;
  /** Each kind of request has its own rate limit, so that a flood of MESSAGEs cannot stop calls from being traced. */
  readonly #limiters = { INVITE: new RateLimiter(), HTTP: new RateLimiter(), other: new RateLimiter() };
  /** Oldest first. */
  readonly #all = new Map<string, Trace>();
  readonly #ended = new Set<Trace>();
  readonly #reading = new RateLimiter();
  #bytes = 0;

  constructor(tenant: Tenant, clock: Clock) {
    this.#tenant = tenant;
    this.clock = clock;
  }

  /** Newest first. */
  get all(): Trace[] {
    return [...this.#all.values()].reverse();
  }

  get(id: string): Trace | undefined {
    return this.#all.get(id);
  }

  /**
   * Whether to trace a new task. It runs for every task, so it allocates nothing. `userid`, `from` and `to` come from
   * the task's first request.
   */
  wants(slp: string, method: string, userid: string, from: string, to: string): boolean {
    const { user, plugin, percent } = this.filter;
    const { traceRate } = this.#tenant.settings.limits;
    if (percent === 0 || traceRate === 0 || (plugin !== '' && plugin !== slp)) return false;
    if (user !== '' && !userid.includes(user) && !from.includes(user) && !to.includes(user)) return false;
    if (percent < 100 && Math.random() * 100 >= percent) return false;
    return this.#limiters[method === 'INVITE' || method === 'HTTP' ? method : 'other'].take(
      traceRate,
      this.clock.now(),
    );
  }

  begin(heading: Omit<Heading, 'id' | 'tenant'>, hide: Hide): Trace {
    const trace = new Trace(this, { id: randomUUID().slice(-12), tenant: this.#tenant.name, ...heading }, hide);
    this.#all.set(trace.heading.id, trace);
    return trace;
  }

  read(length: number): boolean {
    return this.#reading.spend(length, READ_PER_SECOND, this.clock.now()) < READ_AHEAD_S;
  }

  grew(trace: Trace, bytes: number): void {
    this.#bytes += bytes;
    if (trace.isLive) this.#ended.delete(trace);
    else this.#ended.add(trace);
    while (this.#bytes > this.#tenant.settings.limits.traceSize) {
      // Evict ended traces first, so that live calls stay visible longer. Once only a quarter of the traces have ended,
      // evict the oldest of all, so that live calls cannot push out every ended one.
      const hasEnough = this.#ended.size * 4 > this.#all.size;
      const oldest = (hasEnough ? this.#ended : this.#all).values().next().value as Trace;
      this.#all.delete(oldest.heading.id);
      this.#ended.delete(oldest);
      this.#bytes -= oldest.bytes;
      oldest.evict();
    }
  }
}
