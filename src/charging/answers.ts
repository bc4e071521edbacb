/** What a Credit-Control-Answer means (RFC 8506 §3.2). */
import type { CreditOutcome } from '../../sandbox/contract/boundary/records.ts';
import { all, first, isSuccess, ResultCode, resultOf, type Avps } from './diameter/dictionary.ts';
import type { Subject } from './requests.ts';

/** RFC 8506 §8.14 */
export const FailureHandling = { terminate: 0, continue: 1, retryAndTerminate: 2 } as const;

export interface Verdict {
  kind: CreditOutcome;
  code: number | undefined;
  /** Whether the answer as a whole is a success, so that the server has a session. */
  isSessionOpen: boolean;
  /** Whether the server has surely deducted the seconds that the request reported. */
  hasTakenSeconds: boolean;
  seconds: number;
  validitySeconds: number | undefined;
  /** The server wants an update when this many seconds of the grant are left. */
  thresholdSeconds: number | undefined;
  isFinal: boolean;
}

/** The server deducts what was used even so (RFC 8506 §9.1). */
const ABOUT_CREDIT: unknown[] = [
  ResultCode.endUserServiceDenied,
  ResultCode.creditControlNotApplicable,
  ResultCode.creditLimitReached,
];

const REFUSALS: unknown[] = [
  ResultCode.endUserServiceDenied,
  ResultCode.creditLimitReached,
  ResultCode.authorizationRejected,
  ResultCode.userUnknown,
];

/** A server may grant units for further services than the one that was asked about. */
function serviceIn(answer: Avps, { serviceIdentifier, ratingGroup }: Subject): Avps {
  const services = all(answer, 'Multiple-Services-Credit-Control');
  const having = (name: 'Service-Identifier' | 'Rating-Group', value: number | undefined): Avps | undefined =>
    services.find((service) => value !== undefined && all(service, name).includes(value));
  return (
    having('Service-Identifier', serviceIdentifier) ?? having('Rating-Group', ratingGroup) ?? services[0] ?? answer
  );
}

export function verdictOf(answer: Avps, subject: Subject): Verdict {
  const result = resultOf(answer);
  const isSessionOpen = isSuccess(result);
  const service = serviceIn(answer, subject);
  const code = (isSessionOpen ? first(service, 'Result-Code') : undefined) ?? result;
  const seconds = first(first(service, 'Granted-Service-Unit'), 'CC-Time') ?? 0;
  let kind: CreditOutcome = 'failed';
  if (isSuccess(code)) kind = seconds > 0 ? 'granted' : 'refused';
  else if (REFUSALS.includes(code)) kind = 'refused';
  else if (code === ResultCode.creditControlNotApplicable) kind = 'notRequired';
  return {
    kind,
    code,
    isSessionOpen,
    hasTakenSeconds: isSuccess(code) || ABOUT_CREDIT.includes(code),
    seconds,
    validitySeconds: (first(service, 'Validity-Time') ?? first(answer, 'Validity-Time')) || undefined,
    thresholdSeconds: first(service, 'Time-Quota-Threshold'),
    isFinal: Boolean(service['Final-Unit-Indication'] ?? answer['Final-Unit-Indication']),
  };
}
