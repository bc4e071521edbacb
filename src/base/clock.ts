export interface Timer {
  cancel(): void;
}

/** Time as the protocol and the plugins see it. Tests inject one that they advance themselves. */
export interface Clock {
  /** Milliseconds since some fixed moment; never goes back. */
  now(): number;
  /** How far this clock has been moved ahead of the wall clock. */
  readonly skew: number;
  after(ms: number, action: () => void): Timer;
}

/** Milliseconds since 1970, as this clock has it. */
export const wallTime = ({ skew }: Clock): number => Date.now() + skew;

/** `setTimeout` fires at once when given more than this, about 25 days. */
const LONGEST_TIMEOUT = 2 ** 31 - 1;

class SystemTimer implements Timer {
  #timeout: NodeJS.Timeout;

  constructor(ms: number, action: () => void) {
    this.#timeout = this.#start(ms, action);
  }

  #start(ms: number, action: () => void): NodeJS.Timeout {
    if (ms <= LONGEST_TIMEOUT) return setTimeout(action, ms);
    return setTimeout(() => (this.#timeout = this.#start(ms - LONGEST_TIMEOUT, action)), LONGEST_TIMEOUT);
  }

  cancel(): void {
    clearTimeout(this.#timeout);
  }
}

export const systemClock: Clock = {
  now: () => performance.now(),
  skew: 0,
  after: (ms, action) => new SystemTimer(ms, action),
};
