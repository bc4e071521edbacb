/** What a plugin and the host tell each other about call records and credit. The host keeps both. */

export const CALL_TYPES = ['MobileOriginating', 'MobileTerminating', 'MobileForwarded', 'NetworkInitiated'] as const;
export type CallType = (typeof CALL_TYPES)[number];

/** What the plugin says about a call. Texts are cut at 256 characters, and lists at 64 items. */
export interface CallDetails {
  /** Whether a CDR is written when the call ends. */
  sessionCdr?: boolean;
  /** If set, an interim CDR is written at the answer and then at this interval. The minimum is 1 s. */
  interimMs?: number | null;
  callType?: CallType;
  subscriber?: string;
  caller?: string;
  callee?: string;
  /** Times are in milliseconds since 1970. */
  legs?: { name: string; party: string; requestedAt?: number; concludedAt?: number; code?: number; callId?: string }[];
  /** The IMS charging identifier, from `P-Charging-Vector`. */
  icid?: string;
  /** For the next requests to the charging server. It takes the place of what `reserve` was given. */
  serviceSpecificInfo?: { type: number; data: string }[];
  ringingAt?: number;
  serviceIdentifier?: number;
  ratingGroup?: number;
  announcements?: number[];
}

/** A request for credit. The parties, the call type and the identifiers come from the record's {@link CallDetails}. */
export interface CreditRequest {
  requestSeconds: number;
  /** Whether the call goes on, uncharged, if the charging server fails during the call. */
  continueOnFailure: boolean;
  serviceSpecificInfo?: { type: number; data: string }[];
}

/** `notRequired` means an uncharged call: the charging server has said so, or the plugin has no charging server. */
export type CreditOutcome = 'granted' | 'refused' | 'failed' | 'notRequired';

/**
 * What can follow the outcome. `reauthorised`: the charging server has asked for a re-authorisation. `stopped`:
 * charging has stopped. `cutOff`: the host has ended the call.
 */
export type CreditEvent = 'reauthorised' | 'stopped' | 'cutOff';

export type RecordOrder =
  | [op: 'open', task: number]
  | [op: 'describe', details: CallDetails]
  | [op: 'reserve' | 'reserveAgain', request: CreditRequest]
  | [op: 'answered', handle: number, calleeHandle: number | null]
  | [op: 'release']
  | [op: 'close', cause: string];
