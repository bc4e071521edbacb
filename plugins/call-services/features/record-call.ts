import type { Call, Leg } from 'slphost/calls';
import { defineFeature, setting, type FeatureContext, type StateOf } from 'slphost/features';
import { openCallRecord, type CallDetails, type CallRecord } from 'slphost/rtclib';
import { callerOf } from '../addresses.ts';
import { determineCallType } from './determine-call-type.ts';
import { determineCharging } from './determine-charging.ts';
import { recordTimestamps } from './record-timestamps.ts';
import { sipPlayAnnouncement } from './sip-play-announcement.ts';

const uses = [determineCallType, determineCharging, recordTimestamps, sipPlayAnnouncement] as const;
type Context = FeatureContext<{ InterimCdrInterval: number }, StateOf<(typeof uses)[number]>>;

/** What the host was last told of each record. It is no state field, since those are saved with the call. */
const described = new WeakMap<CallRecord, CallDetails>();

/** Keeps the host's record of the call up to date: who is in it, when it was answered, and why it ended. */
export const recordCall = defineFeature({
  name: 'RecordCall',
  settings: { InterimCdrInterval: setting.number(1, 86_400).or(60) },
  uses,
  resume({ session }, record) {
    session.callRecord = record;
  },

  run(context) {
    const { session, call, point } = context;
    const isLast = point === 'SipEndSession';
    // A session that was resumed without its saved state has a record, and nothing to add to it.
    if (session.DisableCharging === undefined)
      return isLast ? session.callRecord?.close(causeOf(call, session.CreditOutcome, true)) : undefined;
    const details = detailsOf(context);
    session.callRecord?.describe(isLast ? details : changesOf(details, described.get(session.callRecord)));
    const record = (session.callRecord ??= openCallRecord(details));
    described.set(record, details);
    if (isLast) record.close(causeOf(call, session.CreditOutcome, session.CallEstablished));
    else if (session.CallEstablished && call.caller) record.answered(call.caller.invite.dialogueId);
  },
});

function detailsOf({ session, call, settings }: Context): CallDetails {
  const called = call.leg(session.BPartyLegName ?? 'callee') ?? call.caller;
  const legs = call.legs.filter(({ startedAt }) => startedAt !== undefined);
  return {
    sessionCdr: session.SessionCdrsEnabled,
    interimMs: session.InterimCdrsEnabled ? settings.InterimCdrInterval * 1000 : null,
    callType: session.CallType,
    subscriber: session.Subscriber,
    caller: callerOf(called?.invite).uri,
    callee: called ? destinationOf(called) : '',
    legs: legs.map((leg) => {
      const { name, direction, invite, startedAt, concludedAt, code } = leg;
      const party = direction === 'incoming' ? callerOf(invite).uri : destinationOf(leg);
      // The answer is on its way to the caller, and a crash may leave this as the last word.
      const isBeingAnswered = code === undefined && leg === call.caller && session.CallEstablished;
      return isBeingAnswered
        ? { name, party, requestedAt: startedAt, concludedAt: Date.now(), code: 200 }
        : { name, party, requestedAt: startedAt, concludedAt, code };
    }),
    ringingAt: session.InitialRingingResponseTimestamp,
    serviceIdentifier: session.ServiceIdentifier,
    ratingGroup: session.RatingGroup,
    announcements: [...session.AnnouncementsPlayed],
  };
}

/** The host keeps what it is not told again. It is told all at the end, in case it has refused something on the way. */
function changesOf(details: CallDetails, before: CallDetails = {}): CallDetails {
  const changes: Record<string, unknown> = {};
  for (const key of Object.keys(details) as (keyof CallDetails)[])
    if (!isSame(details[key], before[key])) changes[key] = details[key];
  return changes;
}

function isSame(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || !a || !b) return a === b;
  const keys = Object.keys(a);
  return keys.length === Object.keys(b).length && keys.every((key) => isSame(Reflect.get(a, key), Reflect.get(b, key)));
}

/** Whom the host rings, and so whom the call is rated for. `To` is only what the caller has chosen to write. */
function destinationOf({ direction, invite }: Leg): string {
  const route = invite.router[direction === 'incoming' ? 1 : 0]?.split(';', 1)[0];
  return route !== undefined && /@|^tel:/i.test(route) ? route : (invite.requestUri.split(';', 1)[0] as string);
}

function causeOf({ caller, legs }: Call, credit: string, wasAnswered: boolean): string {
  if (credit === 'CreditLimitReached') return 'noCredit';
  if (credit === 'OCSFailure') return 'ocsFailure';
  if (caller?.endedBy === 'peer' && (caller.direction === 'incoming' || wasAnswered))
    return wasAnswered ? 'callerHungUp' : 'cancelled';
  if (!wasAnswered) return 'notAnswered';
  return legs.some((leg) => leg.endedBy === 'peer' && leg.linked === caller) ? 'calleeHungUp' : 'released';
}
