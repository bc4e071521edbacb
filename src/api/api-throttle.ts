import type { Caller } from '../access/api-auth.ts';
import { RateLimiter } from '../base/rate-limiter.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { ApiError } from './api-error.ts';

/** How many seconds of its share a tenant may use in advance. */
const BURST_S = 5;

/** Holds tenants to `limits.apiShare`: listings and scrapes run on the thread that carries everyone's calls. */
export class ApiThrottle {
  readonly #tenants: Tenants;
  readonly #accounts = new WeakMap<Tenant, { limiter: RateLimiter; isBusy: boolean }>();

  constructor(tenants: Tenants) {
    this.#tenants = tenants;
  }

  /** `work` must not wait for I/O or timers, since all the elapsed time is charged to the tenant. */
  async run<Result>(caller: Caller, work: () => Result | Promise<Result>): Promise<Result> {
    const tenant = caller.role === 'tenant' ? this.#tenants.get(caller.tenant) : undefined;
    if (!tenant) return work();
    const account = this.#accounts.get(tenant) ?? { limiter: new RateLimiter(), isBusy: false };
    const spend = (ms: number): number =>
      account.limiter.spend(ms, 10 * tenant.settings.limits.apiShare, performance.now());
    this.#accounts.set(tenant, account);
    while (account.isBusy) await new Promise(setImmediate);
    if (spend(0) > BURST_S) {
      tenant.limitHit('apiShare');
      throw new ApiError(429, "the tenant has used its share of the host's time (limits.apiShare)");
    }
    const startedAt = performance.now();
    account.isBusy = true;
    try {
      return await work();
    } finally {
      account.isBusy = false;
      spend(performance.now() - startedAt);
    }
  }
}
