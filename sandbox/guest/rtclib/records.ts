import type { CallDetails, CreditEvent, CreditOutcome, CreditRequest } from '../../contract/boundary/records.ts';
import { runtime } from '../runtime/current-runtime.ts';

/**
 * A call's record and its credit. The host keeps both. It renews the credit, and ends the call when none is left. It
 * closes both exactly once, even if the instance fails. A record that is still open when its task ends is closed then.
 */
export interface CallRecord {
  /** Sets these details, and keeps the others. */
  describe(details: CallDetails): void;

  /** Asks the charging server for credit. A record can do so once. */
  reserve(request: CreditRequest, onEvent?: (event: CreditEvent) => unknown): Promise<CreditOutcome>;

  /**
   * Replaces the `onEvent` that was given to `reserve`. A resumed call's record has no listener until this is called.
   */
  listen(onEvent: (event: CreditEvent) => unknown): void;

  /**
   * Gives back the credit, and asks again with the present details, in a new session with the charging server. Call it
   * before another callee rings. After the answer it fails: open another record then.
   */
  reserveAgain(request: CreditRequest): Promise<CreditOutcome>;

  /**
   * Starts timing the call. `dialogueId` is the paying party's dialogue, and timing stops when it ends. With
   * `calleeDialogueId` it also stops when the callee hangs up, or passes the call on in a call of its own.
   */
  answered(dialogueId: string, calleeDialogueId?: string): void;

  /** Reports the time used so far, and charges no more. The record stays open. */
  release(): void;

  /** Closes the record with `cause`. If the host ended the call itself, the host's cause is recorded instead. */
  close(cause: string): void;
}

/**
 * Opens a record for the running task. Without the grant `cdrs`, no CDR is written. Without the grant `charging`, the
 * call needs no credit.
 */
export function openCallRecord(details: CallDetails): CallRecord {
  const record = runtime().records.open();
  record.describe(details);
  return record;
}
