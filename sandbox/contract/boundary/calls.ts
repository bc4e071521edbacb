/** Bridged calls, between a plugin and the host that owns them. */

/** One of the two legs that a plugin has bridged. */
export type BridgedLeg = [handle: number, rewritesOrigin: boolean];

/** What has become of a leg while the host was relaying it. */
export interface LegStatus {
  /** The last session description that its peer was sent and did not refuse. */
  sent?: { body: unknown; type: unknown };
  /** The peer's last `Allow` header. */
  allow?: unknown;
  /** The time since the leg's last message. */
  idleMs: number;
  /** No request on the leg has had a higher `CSeq` than this. */
  lastCseq: number;
}

/** A leg of a call that is offered to a new instance. */
export interface OfferedLeg extends LegStatus {
  handle: number;
  userid: string;
  /** The `DialogueID` on the wire. */
  dialogue: string;
  direction: 'incoming' | 'outgoing';
  /** The addresses of the requests that we send on the leg. */
  requestUri: string;
  from: string;
  to: string;
  rewritesOrigin: boolean;
  /** Whether its peer has ended the call. */
  hasHungUp: boolean;
  /** The id of the call record that times this leg. It names nothing once the host has closed that record. */
  record?: number;
}

/** A call that has outlived its instance, as the next instance is told of it. */
export interface OfferedCall {
  legs: [OfferedLeg, OfferedLeg];
  /** The call has ended since. It is offered so that the plugin can do what it does at a call's end. */
  isOver: boolean;
  /** The JSON that the plugin has saved with the call. */
  saved?: string;
}
