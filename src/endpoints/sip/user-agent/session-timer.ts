/** Session timers (RFC 4028). If the peer does not support them we refresh, so that a dead peer's call still ends. */
import { readValue } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { wallTime, type Clock, type Timer } from '../../../base/clock.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { SipRefusal } from '../transaction/incoming-request.ts';
import { T1, TRANSACTION_MS } from '../transaction/retransmit-timer.ts';

/** The bounds of the session interval, in seconds. */
const SHORTEST = 90;
const LONGEST = 86_400;

const SHORTEST_RETRY_MS = 1000;

/** The side that does not refresh ends the session a little before the interval is over (§10). */
const lifetimeMs = (seconds: number): number => (seconds - Math.min(32, seconds / 3)) * 1000;
const bounded = (seconds: number): number => Math.min(Math.max(Math.ceil(seconds), SHORTEST), LONGEST);
const knowsTimer = ({ headers }: SipMessage): boolean =>
  headers.lists('Supported', 'timer') || headers.lists('Require', 'timer');
const refresherIn = ({ headers }: SipMessage): string =>
  String(readValue(headers.get('Session-Expires') ?? '').params.refresher).toLowerCase();

export function checkMinSe(request: SipMessage): SipRefusal | undefined {
  const isBelowMinSe = (request.headers.number('Session-Expires') ?? SHORTEST) < SHORTEST && knowsTimer(request);
  return isBelowMinSe ? { code: 422, lines: header('Min-SE', SHORTEST) } : undefined;
}

export interface Timed {
  /** It is time for a refresh request. */
  refresh(): void;
  /** The peer's refresh, or its response to ours, has not come in time. */
  expire(): void;
}

export interface SessionTimerSnapshot {
  seconds: number;
  least: number;
  refresher: 'we' | 'peer' | undefined;
  /** Milliseconds since 1970. */
  refreshedAt: number;
}

export class SessionTimer {
  readonly #clock: Clock;
  readonly #session: Timed;
  #seconds: number;
  #least = SHORTEST;
  #refresher: 'we' | 'peer' | undefined;
  #timer: Timer | undefined;
  #refreshedAt = 0;
  #isStopped = false;

  constructor(clock: Clock, session: Timed, seconds: number) {
    this.#clock = clock;
    this.#session = session;
    this.#seconds = bounded(seconds);
  }

  snapshot(): SessionTimerSnapshot {
    const refreshedAt = Math.round(wallTime(this.#clock) - this.#clock.now() + this.#refreshedAt);
    return { seconds: this.#seconds, least: this.#least, refresher: this.#refresher, refreshedAt };
  }

  /** A peer that refreshes gets a whole interval, since its last try may have found no host. */
  restore({ seconds, least, refresher, refreshedAt }: SessionTimerSnapshot): void {
    [this.#seconds, this.#least, this.#refresher] = [seconds, least, refresher];
    if (refresher === 'peer') this.#restart();
    if (refresher !== 'we') return;
    const ageMs = Math.max(wallTime(this.#clock) - refreshedAt, 0);
    this.#refreshedAt = this.#clock.now() - ageMs;
    // Whole seconds let the timers of many calls share a queue.
    this.retry(Math.max(Math.floor(seconds / 2 - ageMs / 1000), 0) * 1000);
  }

  /** The lines for a request of ours (§7.1, §7.4). */
  offer(method: string): Bytes {
    if (method !== 'INVITE' && !(method === 'UPDATE' && this.#refresher)) return '';
    const refresher = this.#refresher && `;refresher=${this.#refresher === 'we' ? 'uac' : 'uas'}`;
    const least = this.#least > SHORTEST ? header('Min-SE', this.#least) : '';
    return header('Session-Expires', `${this.#seconds}${refresher ?? ''}`) + least;
  }

  /** Takes a 422, and says whether another try could help (§7.3). */
  raise({ headers }: SipMessage): boolean {
    const least = headers.number('Min-SE') ?? 0;
    if (least <= this.#seconds || least > LONGEST) return false;
    this.#seconds = this.#least = least;
    return true;
  }

  /** Takes the 2xx to a refresh of ours (§7.2). */
  accepted(response: SipMessage): void {
    const seconds = response.headers.number('Session-Expires');
    if (seconds !== undefined) this.#seconds = bounded(seconds);
    this.#refresher = refresherIn(response) === 'uas' ? 'peer' : 'we';
    this.#restart();
  }

  /** Takes a refresh of the peer's, and returns the lines for its 2xx (§9). */
  accept(request: SipMessage): Bytes {
    const { headers } = request;
    const isKnown = knowsTimer(request);
    this.#least = Math.max(this.#least, bounded(headers.number('Min-SE') ?? 0));
    this.#seconds = bounded(headers.number('Session-Expires') ?? Math.max(this.#seconds, this.#least));
    this.#refresher = isKnown && refresherIn(request) !== 'uas' ? 'peer' : 'we';
    this.#restart();
    const value = `${this.#seconds};refresher=${this.#refresher === 'we' ? 'uas' : 'uac'}`;
    return header('Session-Expires', value) + (isKnown ? header('Require', 'timer') : '');
  }

  /** The session has been refreshed (§10). */
  #restart(): void {
    const seconds = this.#seconds;
    this.#refreshedAt = this.#clock.now();
    this.#timer?.cancel();
    if (this.#isStopped) return;
    this.#timer =
      this.#refresher === 'peer'
        ? this.#clock.after(lifetimeMs(seconds), () => this.#session.expire())
        : this.#clock.after(seconds * 500, () => this.#session.refresh());
  }

  /** Refreshes after `ms`, or sooner if the peer might end the session by then (§10). */
  retry(ms: number): void {
    const left = this.#refreshedAt + lifetimeMs(this.#seconds) - this.#clock.now();
    this.#timer?.cancel();
    if (this.#isStopped) return;
    const longest = left > 2 * SHORTEST_RETRY_MS ? left / 2 : this.#seconds * 500;
    this.#timer = this.#clock.after(Math.round(Math.min(ms, longest)), () => this.#session.refresh());
  }

  /**
   * Call when we send a refresh. This bounds the wait, since after a provisional response no transaction timer does.
   */
  awaitRefresh(): void {
    this.#timer = this.#clock.after(TRANSACTION_MS + T1, () => this.#session.expire());
  }

  stop(): void {
    this.#isStopped = true;
    this.#timer?.cancel();
  }
}
