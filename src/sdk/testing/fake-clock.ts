import type { Clock, Timer } from '../../base/clock.ts';

interface Due {
  at: number;
  action: () => void;
}

/** A clock that moves only when it is told to. */
export class FakeClock implements Clock {
  skew = 0;
  readonly #timers = new Set<Due>();

  get pending(): number {
    return this.#timers.size;
  }

  now(): number {
    return this.skew;
  }

  after(ms: number, action: () => void): Timer {
    const timer = { at: this.skew + ms, action };
    this.#timers.add(timer);
    return { cancel: () => void this.#timers.delete(timer) };
  }

  /** Advances to the next due timers and fires them, or to `end` if none is due by then. Returns whether any fired. */
  step(end: number): boolean {
    let at = end;
    for (const timer of this.#timers) at = Math.min(at, timer.at);
    const due = [...this.#timers].filter((timer) => timer.at <= at);
    this.skew = at;
    for (const timer of due) if (this.#timers.delete(timer)) timer.action();
    return due.length > 0;
  }

  advance(ms: number): void {
    for (const end = this.skew + ms; this.step(end););
  }
}
