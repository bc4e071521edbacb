import { createHmac, randomBytes, timingSafeEqual } from 'node:crypto';
import type { Clock } from '../../../base/clock.ts';

const LIFETIME_MS = 300_000;
const MAX_USED = 200_000;

export function isSame(a: string, b: string): boolean {
  const [left, right] = [Buffer.from(a), Buffer.from(b)];
  return left.length === right.length && timingSafeEqual(left, right);
}

/**
 * Nonces are signed, so issuing a challenge stores nothing. A nonce is valid from one address, and each of its nonce
 * counts can be used once.
 */
export class Nonces {
  readonly #clock: Clock;
  readonly #key = randomBytes(32);
  /** The highest nonce count seen for each used nonce, in the order of first use. */
  readonly #used = new Map<string, number>();
  #serial = 0;
  /** Nonces up to this serial number are refused, since `#used` may have dropped them before they expired. */
  #forgotten = 0;

  constructor(clock: Clock) {
    this.#clock = clock;
  }

  issue(address: string): string {
    return this.#signed(`${Math.floor(this.#clock.now())}.${++this.#serial}`, address);
  }

  isFresh(nonce: string, address: string): boolean {
    const [time = '', serial = ''] = nonce.split('.', 2);
    const isLive = !this.#isOld(nonce) && Number(serial) > this.#forgotten;
    return isLive && isSame(nonce, this.#signed(`${time}.${serial}`, address));
  }

  /** Call once the credentials are verified. Returns `false` if they are a replay. */
  spend(nonce: string, count: number): boolean {
    if (!(count > (this.#used.get(nonce) ?? 0))) return false;
    // The key is a copy, since a slice of the message would keep the whole message in memory.
    this.#used.set(nonce.split('.').join('.'), count);
    for (const oldest of this.#used.keys()) {
      if (!this.#isOld(oldest) && this.#used.size <= MAX_USED) break;
      this.#forgotten = Math.max(this.#forgotten, Number(oldest.split('.')[1]));
      this.#used.delete(oldest);
    }
    return true;
  }

  #isOld(nonce: string): boolean {
    return !(this.#clock.now() - parseInt(nonce) < LIFETIME_MS);
  }

  #signed(text: string, address: string): string {
    return `${text}.${createHmac('sha256', this.#key).update(`${text} ${address}`).digest('hex').slice(0, 32)}`;
  }
}
