import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import { RateLimiter } from '../../base/rate-limiter.ts';
import type { PluginScope } from './plugin-scope.ts';

/** A plugin that has used up this many seconds of its share in advance gets no new dialogues. */
const SHED_S = 3;
/** And past this many, no turns. In between, the calls that it has go on at full speed. */
const REST_S = 6;

/** Holds a plugin to `limits.cpuShare`. CPU time is real, so this runs on the real clock. */
export class CpuShare {
  readonly #scope: PluginScope;
  readonly #limiter = new RateLimiter();
  /** As of the last turn. It only falls until the next. */
  #aheadS = 0;

  constructor(scope: PluginScope) {
    this.#scope = scope;
  }

  charge(seconds: number): number {
    const share = this.#scope.limits.cpuShare / 100;
    return (this.#aheadS = share === Infinity ? 0 : this.#limiter.spend(seconds, share, performance.now()));
  }

  refusal(): Refusal | undefined {
    if (this.#aheadS <= SHED_S || this.charge(0) <= SHED_S) return undefined;
    return { ...this.#scope.reporter.overloaded('cpuShare'), retryAfter: Math.ceil(this.#aheadS - SHED_S) };
  }

  restMs(): number {
    if (this.#aheadS <= REST_S || this.charge(0) <= REST_S) return 0;
    this.#scope.reporter.limitHit('cpuShare');
    // Asked again each second, since a reload of the configuration may raise the share.
    return Math.min(Math.ceil((this.#aheadS - REST_S) * 1000), 1000);
  }
}
