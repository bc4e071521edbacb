/**
 * Spending that is forgiven at a steady rate: a leaky bucket. The rate is given with each call, since a reload may change
 * it. `now` is in milliseconds.
 */
export class RateLimiter {
  #spent = 0;
  #at = -Infinity;

  /** Spends, and returns how many seconds it would take to forgive all that is owed. */
  spend(amount: number, perSecond: number, now: number): number {
    if (now > this.#at) this.#spent = Math.max(0, this.#spent - ((now - this.#at) * perSecond) / 1000);
    this.#at = now;
    return (this.#spent += amount) / perSecond;
  }

  /** Spends one, unless that would exceed a burst of one second's worth. */
  take(perSecond: number, now: number): boolean {
    if (this.spend(1, perSecond, now) <= 1) return true;
    this.#spent--;
    return false;
  }
}
