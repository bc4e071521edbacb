const OPENING = ['SessionAccept', 'SessionStart', 'NetworkCheck', 'SessionCheck', 'SubscriberCheck'] as const;

/** How a credit check can end. Each outcome has its own execution point, which runs after the opening points. */
const CREDIT_OUTCOMES = ['ControlNotRequired', 'CreditAllocated', 'CreditLimitReached', 'OCSFailure'] as const;
export type CreditOutcome = (typeof CREDIT_OUTCOMES)[number];

/** What a feature can raise. */
export type RaisedEvent = 'ServiceTimer' | 'ChargingReauth';

const IN_CALL = ['PartyRequest', 'PartyResponse', 'ServiceTimer', 'ChargingReauth'] as const;

export const SIP_OPENING = OPENING.map((step) => `SipAccess_${step}` as const);
export const THIRD_PARTY_OPENING = OPENING.map((step) => `SipThirdPartyAccess_${step}` as const);

export const POINTS = [
  ...SIP_OPENING,
  ...THIRD_PARTY_OPENING,
  ...CREDIT_OUTCOMES.map((outcome) => `SipAccess_${outcome}PostCC` as const),
  ...IN_CALL.map((step) => `SipAccess_${step}` as const),
  ...IN_CALL.map((step) => `SipMidSession_${step}` as const),
  'SipEndSession' as const,
];

/** A moment in a session at which scripts run. */
export type ExecutionPoint = (typeof POINTS)[number];

/** Other names for execution points, which Sentinel's documentation also uses. */
export const OTHER_NAMES: Record<string, ExecutionPoint | undefined> = {
  SipAccess_SipRequest: 'SipAccess_PartyRequest',
  SipAccess_SipResponse: 'SipAccess_PartyResponse',
};

export const PHASES = ['pre', 'user', 'post'] as const;
export type Phase = (typeof PHASES)[number];
