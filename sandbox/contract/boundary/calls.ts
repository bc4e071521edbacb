/** What a plugin and the host tell each other about bridged calls. The host owns the calls. */

/** One of the two legs that a plugin has bridged. */
export type BridgedLeg = [handle: number, rewritesOrigin: boolean];

/** The state of a leg after the host has relayed it for a while. */
export interface LegStatus {
  /** The last session description that we sent to the leg's peer and that the peer did not refuse. */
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
  /** Whether the leg's peer has ended the call. */
  hasHungUp: boolean;
  /** The id of the call record that times this leg. The host ignores the id once it has closed that record. */
  record?: number;
}

/** A call that has outlived its instance, as the host describes it to the next instance. */
export interface OfferedCall {
  legs: [OfferedLeg, OfferedLeg];
  /** The call has already ended. It is still offered, so that the plugin can run its end-of-call logic. */
  isOver: boolean;
  /** The JSON that the plugin has saved with the call. */
  saved?: string;
}

/** A transfer that a party has asked for. */
export interface TransferRequest {
  /** Tells it from an earlier one on the same leg. */
  id: number;
  userid: string;
  to: string;
  isAttended: boolean;
}

/** Another target, a status to refuse the transfer with, or `null` to let it go ahead. */
export type TransferDecision = string | number | null;
