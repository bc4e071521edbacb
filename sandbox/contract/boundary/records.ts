/** Call records and credit, between a plugin and the host that keeps them. */

export const CALL_TYPES = ['MobileOriginating', 'MobileTerminating', 'MobileForwarded', 'NetworkInitiated'] as const;
export type CallType = (typeof CALL_TYPES)[number];

/** What the plugin says about a call. Texts are cut at 256 characters, and lists at 64 items. */
export interface CallDetails {
  /** Whether a record is written when the call ends. */
  sessionCdr?: boolean;
  /** If set, one is also written at the answer and then at this interval, which is a second at least. */
  interimMs?: number | null;
  callType?: CallType;
  subscriber?: string;
  caller?: string;
  callee?: string;
  /** Times are in milliseconds since 1970. */
  legs?: { name: string; party: string; requestedAt?: number; concludedAt?: number; code?: number }[];
  ringingAt?: number;
  serviceIdentifier?: number;
  ratingGroup?: number;
  announcements?: number[];
}

/** The parties, the call's type and its identifiers are those of the details. */
export interface CreditRequest {
  requestSeconds: number;
  /** Whether the call goes on, uncharged, when the server fails in the middle of it. */
  continueOnFailure: boolean;
  serviceSpecificInfo?: { type: number; data: string }[];
}

/** With `notRequired` the call goes uncharged: the server has said so, or the plugin has no server. */
export type CreditOutcome = 'granted' | 'refused' | 'failed' | 'notRequired';

/** After the outcome: the server has asked for a re-authorisation; charging has stopped; or the host has ended the call. */
export type CreditEvent = 'reauthorised' | 'stopped' | 'cutOff';

export type RecordOrder =
  | [op: 'open', task: number]
  | [op: 'describe', details: CallDetails]
  | [op: 'reserve', request: CreditRequest]
  | [op: 'answered', handle: number]
  | [op: 'release']
  | [op: 'close', cause: string];
