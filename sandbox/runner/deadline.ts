const DEADLINES_PER_LIMIT = 32;
/** Far within what the host's watchdog allows beyond a time limit. */
const LONGEST_GRAIN_MS = 100;

/**
 * When a turn that starts `now` is stopped. isolated-vm wakes a thread at each deadline, even that of a turn which is long
 * over, so deadlines are rounded up a little, and many turns share one.
 */
export function deadlineOf(now: number, timeLimitMs: number): number {
  const grain = Math.min(timeLimitMs / DEADLINES_PER_LIMIT, LONGEST_GRAIN_MS);
  return Math.ceil((now + timeLimitMs) / grain) * grain;
}
