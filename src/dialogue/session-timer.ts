import { refreshPeriod, TOLERATED_MISSES } from '../../sandbox/contract/protocol/session-refresh.ts';
import type { Timer } from '../base/clock.ts';
import type { Dialogue } from './dialogue.ts';

/** The shortest time between refreshes, however small `Expire` is. */
const SHORTEST_REFRESH_MS = 1000;

/** Detects that the peer of an established session has gone, in the manner of RFC 4028. */
export interface SessionTimer {
  /** The peer has refreshed the session, or the interval has changed. */
  refreshed(intervalMs: number): void;
  stop(): void;
}

/** The timer of a call that the peer made. The peer must refresh, or the session expires. */
export class Expiry implements SessionTimer {
  readonly #dialogue: Dialogue;
  #timer: Timer | undefined;

  constructor(dialogue: Dialogue, intervalMs: number) {
    this.#dialogue = dialogue;
    this.refreshed(intervalMs);
  }

  refreshed(intervalMs: number): void {
    const dialogue = this.#dialogue;
    this.stop();
    this.#timer = dialogue.context.clock.after(intervalMs, () => {
      dialogue.context.timedOut(dialogue, 'sessionTimer', 'a call ends, since its caller has not refreshed it');
      dialogue.expire();
    });
  }

  stop(): void {
    this.#timer?.cancel();
  }
}

/** The timer of a call that we made. We refresh with an UPDATE at each third of the interval. */
export class Refresher implements SessionTimer {
  readonly #dialogue: Dialogue;
  #intervalMs: number;
  #timer: Timer;
  #sent = 0;
  #lastAnswered = 0;

  constructor(dialogue: Dialogue, intervalMs: number) {
    this.#dialogue = dialogue;
    this.#intervalMs = intervalMs;
    this.#timer = this.#schedule();
  }

  refreshed(intervalMs: number): void {
    if (intervalMs === this.#intervalMs) return;
    this.#intervalMs = intervalMs;
    this.stop();
    this.#timer = this.#schedule();
  }

  stop(): void {
    this.#timer.cancel();
  }

  #schedule(): Timer {
    return this.#dialogue.context.clock.after(Math.max(refreshPeriod(this.#intervalMs), SHORTEST_REFRESH_MS), () => {
      if (this.#sent - this.#lastAnswered >= TOLERATED_MISSES) this.#giveUp();
      else this.#refresh();
      this.#dialogue.settle();
    });
  }

  #refresh(): void {
    const number = ++this.#sent;
    this.#timer = this.#schedule();
    this.#dialogue.sendOwn('UPDATE', (code) => {
      if (code !== undefined) this.#lastAnswered = Math.max(this.#lastAnswered, number);
      // With 481 the peer says that it knows no such call (RFC 4028 §10).
      if (code === 481) this.#dialogue.session?.expire();
      else if (number - this.#lastAnswered >= TOLERATED_MISSES) this.#giveUp();
    });
  }

  #giveUp(): void {
    const dialogue = this.#dialogue;
    if (dialogue.session?.state !== 'established') return;
    dialogue.context.timedOut(dialogue, 'sessionTimer', 'a call ends, since its callee answers no refresh');
    dialogue.session.expire();
  }
}
