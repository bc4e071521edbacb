import type { CallDetails } from '../../../sandbox/contract/boundary/records.ts';
import { unconfirmedIn, type Ledger } from '../ledger.ts';

/** Under the root's `data/`. */
export const CDR_FOLDER = 'cdr';
export const CDR_VERSION = 1;

/** A call whose charging is not finished yet. Times are in milliseconds since 1970. */
export interface OpenCall {
  id: string;
  tenant: string;
  slp: string;
  details: CallDetails;
  startedAt: number;
  answeredAt?: number;
  endedAt?: number;
  /** How many interim CDRs have been written for the call. */
  written: number;
  credit?: Ledger;
  /** The sessions for earlier callees, until their servers have been told of their end. They have no seconds. */
  formerCredits?: Ledger[];
  ending?: Ending;
  /** Whether the call's session CDR is on disk. */
  isRecorded?: boolean;
  /** The set of snapshots that has had the call. Whichever host restores that set may have gone on with the call. */
  storedIn?: string;
  /** When the call was last known to be up. It is set from a crash until both parties have confirmed the call. */
  aliveAt?: number | undefined;
}

export const isJournalled = ({ details, credit }: OpenCall): boolean =>
  details.sessionCdr === true || credit !== undefined;

/** Whether the call needs no recovery after a crash: it has ended, is recorded, and has no open credit session. */
export function isSettled({ ending, isRecorded, details, credit, formerCredits }: OpenCall): boolean {
  const isCharging = credit?.isOpen === true || formerCredits?.some(({ isOpen }) => isOpen) === true;
  return ending !== undefined && (isRecorded === true || !details.sessionCdr) && !isCharging;
}

export interface Ending {
  cause: string;
  closedBy: 'plugin' | 'host' | 'recovery';
}

export type Cdr = ReturnType<typeof cdrOf>;

const iso = (time: number | undefined): string | null => (time === undefined ? null : isoOf(time));

let lastMinute = { number: NaN, text: '' };

/** A faster `toISOString`. It caches the minute, which most of the ten times in a CDR share. */
export function isoOf(time: number): string {
  const whole = Math.floor(time);
  const number = Math.floor(whole / 60_000);
  if (number !== lastMinute.number)
    lastMinute = { number, text: new Date(whole).toISOString().slice(0, -'00.000Z'.length) };
  const digits = String(100_000 + whole - number * 60_000);
  return `${lastMinute.text}${digits.slice(1, 3)}.${digits.slice(3)}Z`;
}

/** A session CDR if the call has an `ending`, and else an interim one. `docs/charging.md` describes the fields. */
export function cdrOf(
  { id, tenant, slp, details, startedAt, answeredAt, endedAt, written, credit, ending }: OpenCall,
  now: number,
) {
  return {
    version: CDR_VERSION,
    type: ending ? 'session' : 'interim',
    id,
    sequence: written,
    time: isoOf(now),
    tenant,
    slp,
    callType: details.callType ?? null,
    subscriber: details.subscriber ?? null,
    caller: details.caller ?? null,
    callee: details.callee ?? null,
    startedAt: isoOf(startedAt),
    ringingAt: iso(details.ringingAt),
    answeredAt: iso(answeredAt),
    endedAt: iso(ending && (endedAt ?? now)),
    durationSeconds: answeredAt === undefined ? 0 : Math.max(Math.round((endedAt ?? now) - answeredAt), 0) / 1000,
    cause: ending?.cause ?? null,
    closedBy: ending?.closedBy ?? null,
    legs: (details.legs ?? []).map(({ name, party, requestedAt, concludedAt, code = null, callId = null }) => {
      return { name, party, requestedAt: iso(requestedAt), concludedAt: iso(concludedAt), code, callId };
    }),
    serviceIdentifier: details.serviceIdentifier ?? null,
    ratingGroup: details.ratingGroup ?? null,
    charging: credit
      ? {
          sessionId: credit.subject.sessionId,
          outcome: credit.outcome ?? null,
          resultCode: credit.resultCode ?? null,
          grantedSeconds: credit.grantedSeconds,
          usedSeconds: credit.usedSeconds,
          unconfirmedSeconds: unconfirmedIn(credit),
        }
      : null,
    announcements: details.announcements ?? [],
    icid: details.icid ?? null,
  };
}
