const DEADLINES_PER_LIMIT = 32;
/** The most that a deadline is rounded up: well within the 1 s that the host's watchdog allows past a time limit. */
const LONGEST_GRAIN_MS = 100;

/**
 * The time at which a turn that starts `now` is stopped. isolated-vm wakes a thread at each deadline, even if the turn
 * ended long ago. Deadlines are therefore rounded up a little, so that many turns share one.
 */
export function deadlineOf(now: number, timeLimitMs: number): number {
  const grain = Math.min(timeLimitMs / DEADLINES_PER_LIMIT, LONGEST_GRAIN_MS);
  return Math.ceil((now + timeLimitMs) / grain) * grain;
}
