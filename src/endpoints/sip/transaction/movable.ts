import type { Flow, Hop } from '../transport/flow.ts';

/** A transaction whose peer may turn up at another place. */
export interface Movable {
  readonly hop: Hop;
  /** Sends what the peer may have missed to its new place, and all later messages too. */
  move(hop: Hop): void;
}

/** Moves one endpoint's transactions. */
export interface Mover {
  /** Returns `false` for an endpoint that has not registered, and so cannot move. */
  track(transaction: Movable): boolean;
  forget(transaction: Movable): void;
  /** The flow, if it has closed and its peer may yet come back. A request on it waits for that. */
  awaited(flow: Flow | undefined): Flow | undefined;
}
