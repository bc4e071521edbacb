import type { Clock } from '../clock.ts';
import type { Log } from './log.ts';

const INTERVAL_MS = 1000;

/**
 * A log for warnings that a client or a plugin can cause at will. It writes at most one line a second on each topic,
 * and the line says how many were skipped.
 */
export class ThrottledLog {
  readonly #log: Log;
  readonly #clock: Clock;
  readonly #topics = new Map<string, { loggedAt: number; skipped: number }>();

  constructor(log: Log, clock: Clock) {
    this.#log = log;
    this.#clock = clock;
  }

  /** `topic` must come from a small, fixed set. */
  warn(topic: string, fields: object, message: string): void {
    const now = this.#clock.now();
    const last = this.#topics.get(topic);
    if (last && now - last.loggedAt < INTERVAL_MS) {
      last.skipped++;
      return;
    }
    this.#topics.set(topic, { loggedAt: now, skipped: 0 });
    this.#log.warn(last?.skipped ? { ...fields, skipped: last.skipped } : fields, message);
  }
}
