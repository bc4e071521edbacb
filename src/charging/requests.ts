/** Credit-Control-Requests for a call (TS 32.299 §6.4.2), and what their answers mean. */
import type { CallDetails, CreditOutcome, CreditRequest } from '../../sandbox/contract/boundary/records.ts';
import type { DiameterConfig } from '../config/schema.ts';
import { CREDIT_CONTROL_APPLICATION, first, isSuccess, ResultCode, type Avps } from './diameter/dictionary.ts';

export const RequestType = { initial: 1, update: 2, termination: 3 } as const;
export const TerminationCause = { logout: 1, administrative: 4, linkBroken: 5 } as const;
export const ReportingReason = { threshold: 0, final: 2, validityTime: 4, forced: 7 } as const;

const [E164, SIP_URI] = [0, 2];
const [ORIGINATING, TERMINATING] = [0, 1];
const APPLICATION_SERVER = 6;

/** All that is needed to end a credit session, even after a restart. */
export interface Subject
  extends
    CreditRequest,
    Pick<CallDetails, 'callType' | 'subscriber' | 'caller' | 'callee' | 'serviceIdentifier' | 'ratingGroup'> {
  sessionId: string;
  recordId: string;
}

export interface Report {
  type: (typeof RequestType)[keyof typeof RequestType];
  number: number;
  /** Milliseconds since 1970. */
  time: number;
  usedSeconds?: number;
  reason?: number;
  cause?: number;
}

const asUri = (party = ''): string =>
  /^(sips?|tel):/i.test(party) ? party : `${/^\+?\d+$/.test(party) ? 'tel' : 'sip'}:${party}`;

export function requestAvps(
  config: DiameterConfig,
  subject: Subject,
  { type, number, time, usedSeconds, reason, cause }: Report,
): Avps {
  const subscriber = asUri(subject.subscriber ?? subject.caller);
  const digits = /^tel:\+?([\d().-]+)/i.exec(subscriber)?.[1]?.replace(/\D/g, '');
  const subscription = {
    'Subscription-Id-Type': digits ? E164 : SIP_URI,
    'Subscription-Id-Data': digits || subscriber,
  };
  return {
    'Session-Id': subject.sessionId,
    'Origin-Host': config.originHost,
    'Origin-Realm': config.originRealm,
    'Destination-Realm': config.destinationRealm,
    'Auth-Application-Id': CREDIT_CONTROL_APPLICATION,
    'Service-Context-Id': config.serviceContextId,
    'CC-Request-Type': type,
    'CC-Request-Number': number,
    'Event-Timestamp': time,
    'Subscription-Id': subscription,
    'Termination-Cause': cause,
    'Multiple-Services-Indicator': type === RequestType.initial ? 1 : undefined,
    'Multiple-Services-Credit-Control': {
      'Requested-Service-Unit': type === RequestType.termination ? undefined : { 'CC-Time': subject.requestSeconds },
      'Used-Service-Unit':
        usedSeconds === undefined
          ? undefined
          : { 'Reporting-Reason': reason === ReportingReason.threshold ? reason : undefined, 'CC-Time': usedSeconds },
      'Service-Identifier': subject.serviceIdentifier,
      'Rating-Group': subject.ratingGroup,
      // TS 32.299 §7.2.175: only a reason that concerns one kind of unit goes inside Used-Service-Unit.
      'Reporting-Reason': reason === ReportingReason.threshold ? undefined : reason,
    },
    'Service-Information': {
      'Subscription-Id': subscription,
      'IMS-Information': {
        'Role-Of-Node': subject.callType === 'MobileTerminating' ? TERMINATING : ORIGINATING,
        'Node-Functionality': APPLICATION_SERVER,
        'User-Session-Id': subject.recordId,
        'Calling-Party-Address': asUri(subject.caller),
        'Called-Party-Address': asUri(subject.callee),
        'Service-Specific-Info': subject.serviceSpecificInfo?.map(({ type, data }) => ({
          'Service-Specific-Data': data,
          'Service-Specific-Type': type,
        })),
      },
    },
  };
}

export interface Verdict {
  kind: CreditOutcome;
  code: number | undefined;
  /** Whether the answer as a whole is a success, so that the server has a session. */
  isSessionOpen: boolean;
  seconds: number;
  validitySeconds: number | undefined;
  isFinal: boolean;
}

const REFUSALS: unknown[] = [
  ResultCode.endUserServiceDenied,
  ResultCode.creditLimitReached,
  ResultCode.authorizationRejected,
  ResultCode.userUnknown,
];

export function verdictOf(answer: Avps): Verdict {
  const isSessionOpen = isSuccess(first(answer, 'Result-Code'));
  const service = first(answer, 'Multiple-Services-Credit-Control') ?? answer;
  const code = (isSessionOpen ? first(service, 'Result-Code') : undefined) ?? first(answer, 'Result-Code');
  const seconds = first(first(service, 'Granted-Service-Unit'), 'CC-Time') ?? 0;
  let kind: CreditOutcome = 'failed';
  if (isSuccess(code)) kind = seconds > 0 ? 'granted' : 'refused';
  else if (REFUSALS.includes(code)) kind = 'refused';
  else if (code === ResultCode.creditControlNotApplicable) kind = 'notRequired';
  const validitySeconds = (first(service, 'Validity-Time') ?? first(answer, 'Validity-Time')) || undefined;
  const isFinal = Boolean(service['Final-Unit-Indication'] ?? answer['Final-Unit-Indication']);
  return { kind, code, isSessionOpen, seconds, validitySeconds, isFinal };
}
