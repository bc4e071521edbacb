import type { CreditOutcome } from '../../sandbox/contract/boundary/records.ts';
import { verdictOf } from './answers.ts';
import type { DiameterClient, Exchange } from './diameter/client.ts';
import { ResultCode } from './diameter/dictionary.ts';
import { newIdentifier } from './diameter/peer.ts';
import type { Server } from './diameter/routes.ts';
import { ReportingReason, requestAvps, RequestType, type Report, type Subject } from './requests.ts';

/** Why a session ends: its Termination-Cause and its Cause-Code. */
export interface Reasons {
  cause: number;
  causeCode?: number;
}

/** A credit session's accounting state. It is kept in the journal, and is enough to end the session after a restart. */
export interface Ledger {
  subject: Subject;
  outcome?: CreditOutcome;
  resultCode?: number;
  /** The server that has answered last. */
  server?: Server | undefined;
  /** The next CC-Request-Number. The termination request keeps its number, however often it is sent. */
  nextNumber: number;
  /** The termination request's End-to-End Identifier. It stays the same, so that a server can detect a duplicate. */
  lastId: number;
  grantedSeconds: number;
  /** The seconds that have been reported in requests, or are about to be. */
  usedSeconds: number;
  /**
   * The part of `usedSeconds` in updates that a server may or may not have taken. It is not reported again, so that no
   * second is charged twice.
   */
  unconfirmedSeconds: number;
  /** The update that has no answer yet. After a restore it is sent again, with the same End-to-End Identifier. */
  outstanding?: (Report & { endToEnd: number }) | undefined;
  /** Set when charging has ended: what the termination request must report, and whether a server has taken that. */
  closing?: Reasons & { seconds: number; isConfirmed?: boolean };
  /** Whether the server may have a session that we have yet to end. */
  isOpen: boolean;
}

export function newLedger(subject: Subject): Ledger {
  const seconds = { grantedSeconds: 0, usedSeconds: 0, unconfirmedSeconds: 0 };
  return { subject, nextNumber: 0, lastId: newIdentifier(), ...seconds, isOpen: true };
}

/** The seconds that no server is known to have taken. */
export const unconfirmedIn = ({ unconfirmedSeconds, closing }: Ledger): number =>
  unconfirmedSeconds + (closing && !closing.isConfirmed ? closing.seconds : 0);

/** Ends charging in the ledger. `seconds` is the length of the whole call. Later calls do nothing. */
export function closeBooks(ledger: Ledger, seconds: number, reasons: Reasons): void {
  if (ledger.closing) return;
  ledger.closing = { seconds: Math.max(seconds - ledger.usedSeconds, 0), ...reasons };
  ledger.usedSeconds += ledger.closing.seconds;
}

/** Sends the termination request. If the host stops before the answer, the session stays open for the next start. */
export function terminate(
  client: DiameterClient,
  ledger: Ledger,
  { time, ...way }: { time: number } & Partial<Pick<Exchange, 'peer' | 'tap' | 'mayRepeat'>>,
  settled: () => void,
): void {
  const { subject, nextNumber: number, closing, server } = ledger;
  const usedSeconds = closing?.seconds ?? 0;
  const last = {
    type: RequestType.termination,
    reason: ReportingReason.final,
    cause: closing?.cause,
    causeCode: closing?.causeCode,
  };
  const conclude = (problem?: string): void => {
    if (problem)
      client.log.error({ sessionId: subject.sessionId, usedSeconds }, `the end of a credit session ${problem}`);
    ledger.isOpen = false;
    settled();
  };
  client.request({
    avps: requestAvps(client.config, subject, { ...last, number, time, usedSeconds }),
    peer: undefined,
    server,
    ...way,
    isPatient: true,
    endToEnd: ledger.lastId,
    answered(answer) {
      const { code = 0, hasTakenSeconds } = verdictOf(answer, subject);
      const isUnknown = code === ResultCode.unknownSessionId && usedSeconds === 0;
      if (closing) closing.isConfirmed = hasTakenSeconds;
      conclude(hasTakenSeconds || isUnknown ? undefined : `has got ${code}`);
    },
    failed: () => conclude('has had no answer'),
  });
}

/** Ends a session that an earlier run of the host has left open. An update that has had no answer is sent again first. */
export function terminateLeftOver(client: DiameterClient, ledger: Ledger, time: number, changed: () => void): void {
  const { outstanding, subject, server } = ledger;
  const finish = (): void => {
    ledger.outstanding = undefined;
    terminate(client, ledger, { time, mayRepeat: true }, changed);
  };
  if (!outstanding) return finish();
  client.request({
    avps: requestAvps(client.config, subject, outstanding),
    peer: undefined,
    server,
    isPatient: true,
    mayRepeat: true,
    endToEnd: outstanding.endToEnd,
    answered(answer) {
      if (!ledger.outstanding) return;
      if (verdictOf(answer, subject).hasTakenSeconds) ledger.unconfirmedSeconds -= outstanding.usedSeconds ?? 0;
      finish();
    },
    failed: finish,
  });
}
