/** Credit-Control-Requests for a call (TS 32.299 §6.4.2). */
import type { CallDetails, CreditRequest } from '../../sandbox/contract/boundary/records.ts';
import { readParty } from '../../sandbox/contract/protocol/address.ts';
import type { DiameterConfig } from '../config/schema.ts';
import { CREDIT_CONTROL_APPLICATION, type Avps } from './diameter/dictionary.ts';

export const RequestType = { initial: 1, update: 2, termination: 3 } as const;
export const TerminationCause = { logout: 1, administrative: 4, linkBroken: 5 } as const;
export const ReportingReason = { threshold: 0, final: 2, quotaExhausted: 3, validityTime: 4, forced: 7 } as const;

/** TS 32.299 §7.2.35. The status of a failed INVITE is a Cause-Code too. */
export const CauseCode = { normalEnd: 0, unsuccessfulSetup: 2, internalError: 3 } as const;

const [E164, SIP_URI] = [0, 2];
const [ORIGINATING, TERMINATING] = [0, 1];
const APPLICATION_SERVER = 6;

/** All that is needed to end a credit session, even after a restart. */
export interface Subject
  extends
    CreditRequest,
    Pick<CallDetails, 'callType' | 'subscriber' | 'caller' | 'callee' | 'serviceIdentifier' | 'ratingGroup' | 'icid'> {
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
  causeCode?: number;
}

/** A shorter number in a domain is an extension, which means nothing outside that domain. */
const PUBLIC_NUMBER = /^(\+\d+|\d{7,})$/;

/** The party's number, if it has one, and its SIP URI, if it has a domain. */
function identitiesOf(party = ''): { number: string | undefined; uri: string | undefined } {
  const { user = '', domain } = readParty(party, 'any') ?? {};
  const hasDomain = domain !== undefined && party.includes('@') && !/^tel:/i.test(party);
  const isNumber = /^\+?\d+$/.test(user) && !hasDomain;
  // One party has one spelling, or a tariff could be avoided by another.
  const uri = hasDomain ? `sip:${user}@${domain}` : /^(sips?|tel):/i.test(party) ? party : `sip:${party}`;
  return { number: isNumber || PUBLIC_NUMBER.test(user) ? user : undefined, uri: isNumber ? undefined : uri };
}

function addressOf(party: string | undefined): string | undefined {
  const { number, uri } = identitiesOf(party);
  return number === undefined ? uri : `tel:${number}`;
}

function subscriptionsOf(party: string | undefined): Avps[] {
  const { number, uri } = identitiesOf(party);
  const entry = (type: number, data: string | undefined): Avps[] =>
    data === undefined ? [] : [{ 'Subscription-Id-Type': type, 'Subscription-Id-Data': data }];
  return [...entry(E164, number?.replace('+', '')), ...entry(SIP_URI, uri)];
}

export function requestAvps(
  config: DiameterConfig,
  subject: Subject,
  { type, number, time, usedSeconds, reason, cause, causeCode }: Report,
): Avps {
  const subscription = subscriptionsOf(subject.subscriber ?? subject.caller);
  // TS 32.299 §7.2.175: only a reason that concerns one kind of unit goes inside Used-Service-Unit.
  const isAboutUnits = reason === ReportingReason.threshold || reason === ReportingReason.quotaExhausted;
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
          : { 'Reporting-Reason': isAboutUnits ? reason : undefined, 'CC-Time': usedSeconds },
      'Service-Identifier': subject.serviceIdentifier,
      'Rating-Group': subject.ratingGroup,
      'Reporting-Reason': isAboutUnits ? undefined : reason,
    },
    'Service-Information': {
      'Subscription-Id': subscription,
      'IMS-Information': {
        'Role-Of-Node': subject.callType === 'MobileTerminating' ? TERMINATING : ORIGINATING,
        'Node-Functionality': APPLICATION_SERVER,
        'User-Session-Id': subject.recordId,
        'Calling-Party-Address': addressOf(subject.caller),
        'Called-Party-Address': addressOf(subject.callee),
        'IMS-Charging-Identifier': subject.icid,
        'Cause-Code': causeCode,
        'Service-Specific-Info': subject.serviceSpecificInfo?.map(({ type, data }) => ({
          'Service-Specific-Data': data,
          'Service-Specific-Type': type,
        })),
      },
    },
  };
}
