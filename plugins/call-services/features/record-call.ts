import type { Leg } from 'slphost/calls';
import { defineFeature, setting, type FeatureContext, type StateOf } from 'slphost/features';
import { openCallRecord, type CallDetails, type CallRecord } from 'slphost/rtclib';
import { callerOf } from '../addresses.ts';
import { calleeOf, destinationOf } from '../callee.ts';
import { determineCallType } from './determine-call-type.ts';
import { determineCharging, hasServiceSpecificInfo, serviceSpecificInfoOf } from './determine-charging.ts';
import { recordTimestamps } from './record-timestamps.ts';
import { sipPlayAnnouncement } from './sip-play-announcement.ts';

export const recordInputs = [determineCallType, determineCharging, recordTimestamps, sipPlayAnnouncement] as const;

const state = () => ({
  /** Whether the parties of the present record have talked, and whether an earlier record of the call has been closed. */
  hasTalked: false,
  isLaterRecord: false,
  /** By each leg's place in the call. A leg of a resumed call no longer knows its own. */
  callIds: [] as string[],
  ImsChargingIdentifier: undefined as string | undefined,
  interimCdrMs: undefined as number | undefined,
});

type Context = FeatureContext<unknown, ReturnType<typeof state> & StateOf<(typeof recordInputs)[number]>>;

/** What the host was last told of each record. It is no state field, since those are saved with the call. */
const described = new WeakMap<CallRecord, CallDetails>();

/**
 * Keeps the host's record of the call up to date: who is in it, when it was answered, and why it ended. A caller who talks
 * to one callee after another has a record for each.
 */
export const recordCall = defineFeature({
  name: 'RecordCall',
  settings: { InterimCdrInterval: setting.number(1, 86_400).or(60) },
  uses: recordInputs,
  state,

  resume({ session }, record) {
    session.callRecord = record;
    session.hasTalked = true;
  },

  run(context) {
    const { session, call, point, settings } = context;
    const callee = calleeOf(call, session.BPartyLegName);
    session.interimCdrMs = settings.InterimCdrInterval * 1000;
    if (point === 'SipEndSession') return closeRecord(context, callee);
    const record = updateRecord(context);
    if (!record || session.hasTalked || !session.CallEstablished || !call.caller || callee?.code === undefined) return;
    if (callee.code >= 300) return;
    session.hasTalked = true;
    record.answered(call.caller.invite.dialogueId, callee.invite.dialogueId);
  },

  beforeRinging(context, leg) {
    const { session, call } = context;
    if (!session.callRecord || leg !== calleeOf(call, session.BPartyLegName)) return;
    if (session.hasTalked) {
      closeRecord(
        context,
        call.legs.findLast(({ name, code }) => name === (session.BPartyLegName ?? 'callee') && code !== undefined),
      );
      Object.assign(session, { callRecord: undefined, hasTalked: false, isLaterRecord: true });
    }
    updateRecord(context);
  },

  whenIdle: hasServiceSpecificInfo ? (context) => context.session.callRecord && updateRecord(context) : undefined,
});

/** Tells the host what has changed, and opens the record if need be. There is none without a profile for charging. */
export function updateRecord(context: Context): CallRecord | undefined {
  const { session, call } = context;
  if (session.DisableCharging === undefined) return undefined;
  const details = detailsOf(context, calleeOf(call, session.BPartyLegName));
  const changes = session.callRecord && changesOf(details, described.get(session.callRecord));
  if (changes) session.callRecord?.describe(changes);
  const record = (session.callRecord ??= openCallRecord(details));
  described.set(record, details);
  return record;
}

/** The host is told all again, in case it has refused something on the way. */
function closeRecord(context: Context, callee: Leg | undefined): void {
  const { session } = context;
  // A session that was resumed without its saved state has a record, and nothing to add to it.
  if (session.DisableCharging !== undefined) {
    const details = detailsOf(context, callee);
    if (session.callRecord) session.callRecord.describe(details);
    else session.callRecord = openCallRecord(details);
  }
  session.callRecord?.close(causeOf(context, callee));
}

function detailsOf(context: Context, callee: Leg | undefined): CallDetails {
  const { session, call } = context;
  const called = callee ?? call.caller;
  const vector = call.caller?.invite.getString('P-Charging-Vector');
  session.ImsChargingIdentifier ??=
    vector && /icid-value\s*=\s*(?:"([^"]*)"|([^;\s]+))/i.exec(vector)?.slice(1).join('');
  return {
    sessionCdr: session.SessionCdrsEnabled,
    interimMs: session.InterimCdrsEnabled ? session.interimCdrMs : null,
    callType: session.CallType,
    subscriber: session.Subscriber,
    caller: callerOf(called?.invite),
    callee: called ? destinationOf(called) : '',
    legs: call.legs.flatMap((leg, index) => (leg.startedAt === undefined ? [] : legDetailsOf(context, leg, index))),
    ringingAt: session.isLaterRecord ? undefined : session.InitialRingingResponseTimestamp,
    serviceIdentifier: session.ServiceIdentifier,
    ratingGroup: session.RatingGroup,
    announcements: [...session.AnnouncementsPlayed],
    icid: session.ImsChargingIdentifier,
    serviceSpecificInfo: serviceSpecificInfoOf(session),
  };
}

function legDetailsOf({ session, call }: Context, leg: Leg, index: number): NonNullable<CallDetails['legs']>[number] {
  const { name, direction, invite, startedAt: requestedAt, concludedAt, code } = leg;
  const party = direction === 'incoming' ? callerOf(invite) : destinationOf(leg);
  const callId = session.callIds[index] ?? callIdOf(leg);
  // Until its final response, an outgoing leg may yet be dialled again.
  if (direction === 'incoming' || code !== undefined) {
    while (session.callIds.length < index) session.callIds.push(callIdOf(call.legs[session.callIds.length] as Leg));
    session.callIds[index] = callId;
  }
  // The answer is on its way to the caller, and a crash may leave this as the last word.
  const isBeingAnswered = code === undefined && leg === call.caller && session.CallEstablished;
  return isBeingAnswered
    ? { name, party, requestedAt, concludedAt: Date.now(), code: 200, callId }
    : { name, party, requestedAt, concludedAt, code, callId };
}

/** For a JSIP party, its `DialogueID`. */
function callIdOf({ direction, invite }: Leg): string {
  const { dialogueId } = invite;
  if (direction === 'outgoing') return invite.getString('SIP:Call-ID') ?? dialogueId;
  return invite.getString('Call-ID') ?? dialogueId.slice(0, dialogueId.lastIndexOf('~'));
}

/** The host keeps what it is not told again. */
function changesOf(details: CallDetails, before: CallDetails = {}): CallDetails | undefined {
  let changes: Record<string, unknown> | undefined;
  for (const key of Object.keys(details) as (keyof CallDetails)[])
    if (!isSame(details[key], before[key])) (changes ??= {})[key] = details[key];
  return changes;
}

function isSame(a: unknown, b: unknown): boolean {
  if (typeof a !== 'object' || typeof b !== 'object' || !a || !b) return a === b;
  const keys = Object.keys(a);
  return keys.length === Object.keys(b).length && keys.every((key) => isSame(Reflect.get(a, key), Reflect.get(b, key)));
}

function causeOf(
  { session: { CreditOutcome: credit, hasTalked }, call: { caller } }: Context,
  callee: Leg | undefined,
): string {
  if (credit === 'CreditLimitReached') return 'noCredit';
  if (credit === 'OCSFailure') return 'ocsFailure';
  if (hasTalked && callee?.endedBy === 'peer') return 'calleeHungUp';
  if (caller?.endedBy === 'peer' && (caller.direction === 'incoming' || hasTalked))
    return hasTalked ? 'callerHungUp' : 'cancelled';
  return hasTalked ? 'released' : 'notAnswered';
}
