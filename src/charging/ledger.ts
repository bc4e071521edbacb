import type { CreditOutcome } from '../../sandbox/contract/boundary/records.ts';
import type { DiameterClient, Exchange } from './diameter/client.ts';
import { first, isSuccess, ResultCode } from './diameter/dictionary.ts';
import { ReportingReason, requestAvps, RequestType, type Subject } from './requests.ts';

/** A credit session's accounting state. It is kept in the journal, and is enough to end the session after a restart. */
export interface Ledger {
  subject: Subject;
  outcome?: CreditOutcome;
  resultCode?: number;
  /** The next CC-Request-Number. The termination request keeps its number, however often it is sent. */
  nextNumber: number;
  /** The termination request's End-to-End Identifier. It stays the same, so that a server can detect a duplicate. */
  lastId: number;
  grantedSeconds: number;
  /** The seconds that have been reported in requests, or are about to be. */
  usedSeconds: number;
  /** The part of `usedSeconds` in unanswered updates. It is not reported again, so that no second is charged twice. */
  unconfirmedSeconds: number;
  /** Set when charging has ended: the seconds and the cause that the termination request must report. */
  closing?: { seconds: number; cause: number };
  /** Whether the server may have a session that we have yet to end. */
  isOpen: boolean;
}

/** Ends charging in the ledger. `seconds` is the length of the whole call. Later calls do nothing. */
export function closeBooks(ledger: Ledger, seconds: number, cause: number): void {
  if (ledger.closing) return;
  ledger.closing = { seconds: Math.max(seconds - ledger.usedSeconds, 0), cause };
  ledger.usedSeconds += ledger.closing.seconds;
}

/** Sends the termination request. If the host stops before the answer, the session stays open for the next start. */
export function terminate(
  client: DiameterClient,
  ledger: Ledger,
  { time, ...way }: { time: number } & Partial<Pick<Exchange, 'peer' | 'tap' | 'mayRepeat'>>,
  settled: () => void,
): void {
  const { subject, nextNumber: number, closing } = ledger;
  const usedSeconds = closing?.seconds ?? 0;
  const last = { type: RequestType.termination, reason: ReportingReason.final, cause: closing?.cause };
  const conclude = (problem?: string): void => {
    if (problem)
      client.log.error({ sessionId: subject.sessionId, usedSeconds }, `the end of a credit session ${problem}`);
    ledger.isOpen = false;
    settled();
  };
  client.request({
    avps: requestAvps(client.config, subject, { ...last, number, time, usedSeconds }),
    peer: undefined,
    ...way,
    isPatient: true,
    endToEnd: ledger.lastId,
    answered(answer) {
      const code = first(answer, 'Result-Code') ?? 0;
      const isUnknown = code === ResultCode.unknownSessionId && usedSeconds === 0;
      conclude(isSuccess(code) || isUnknown ? undefined : `has got ${code}`);
    },
    failed: () => conclude('has had no answer'),
  });
}
