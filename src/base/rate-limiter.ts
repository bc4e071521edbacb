/** A leaky bucket. The rate is given with each call, since a reload may change it. `now` is in milliseconds. */
export class RateLimiter {
  #spent = 0;
  #at = -Infinity;

  /** Adds `amount` to the bucket, and returns how many seconds the bucket would take to drain. */
  spend(amount: number, perSecond: number, now: number): number {
    if (now > this.#at) this.#spent = Math.max(0, this.#spent - ((now - this.#at) * perSecond) / 1000);
    this.#at = now;
    return (this.#spent += amount) / perSecond;
  }

  /** Adds 1 and returns `true`, unless the bucket would then hold more than one second's worth. */
  take(perSecond: number, now: number): boolean {
    if (this.spend(1, perSecond, now) <= 1) return true;
    this.#spent--;
    return false;
  }
}
