import type { CallDetails, CreditEvent, CreditOutcome, CreditRequest } from '../../contract/boundary/records.ts';
import { runtime } from '../runtime/current-runtime.ts';

/**
 * A call's record, and its credit. The host keeps both: it renews the credit, ends the call when there is none left, and
 * closes both exactly once, even if the plugin dies. A record that is still open when its task ends is closed then.
 */
export interface CallRecord {
  /** Sets these details, and keeps the others. */
  describe(details: CallDetails): void;

  /** Asks the charging server for credit. A record can do so once. */
  reserve(request: CreditRequest, onEvent?: (event: CreditEvent) => unknown): Promise<CreditOutcome>;

  /** Takes the place of the `onEvent` of `reserve`. A resumed call's record has none at first. */
  listen(onEvent: (event: CreditEvent) => unknown): void;
  /** Time counts from now until that dialogue, which is the paying party's, ends. */
  answered(dialogueId: string): void;

  /** Reports the time used so far, and charges no more. The record stays open. */
  release(): void;

  /** `cause` is for the record, unless the host has ended the call itself. */
  close(cause: string): void;
}

/** Opens a record for the running task. Without the grant `cdrs` none is written, and without `charging` no credit is needed. */
export function openCallRecord(details: CallDetails): CallRecord {
  const record = runtime().records.open();
  record.describe(details);
  return record;
}
