/** How a JSIP caller refreshes its session. The host and `slphost/client` follow the same rule. */

/** The session ends when this many refreshes in a row have had no answer. */
export const TOLERATED_MISSES = 3;

/** The time from one refresh to the next, so that all the tolerated misses fit into the session's interval. */
export const refreshPeriod = (intervalMs: number): number => intervalMs / TOLERATED_MISSES;
