/** Allows a rate, with bursts of one second's worth. The rate is given with each call, since a reload may change it. */
export class TokenBucket {
  #spent = 0;
  #at = -Infinity;

  /** `now` is in milliseconds. */
  take(perSecond: number, now: number): boolean {
    this.#spent = Math.max(0, this.#spent - ((now - this.#at) * perSecond) / 1000);
    this.#at = now;
    if (this.#spent + 1 > perSecond) return false;
    this.#spent++;
    return true;
  }
}
