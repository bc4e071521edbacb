import type { Call } from 'slphost/calls';
import { defineFeature, setting, type FeatureContext, type StateOf } from 'slphost/features';
import { openCallRecord, type CallDetails } from 'slphost/rtclib';
import { participantOf } from '../addresses.ts';
import { determineCallType } from './determine-call-type.ts';
import { determineCharging } from './determine-charging.ts';
import { recordTimestamps } from './record-timestamps.ts';
import { sipPlayAnnouncement } from './sip-play-announcement.ts';

const uses = [determineCallType, determineCharging, recordTimestamps, sipPlayAnnouncement] as const;
type Context = FeatureContext<{ InterimCdrInterval: number }, StateOf<(typeof uses)[number]>>;

/** Keeps the host's record of the call up to date: who is in it, when it was answered, and why it ended. */
export const recordCall = defineFeature({
  name: 'RecordCall',
  settings: { InterimCdrInterval: setting.number(1, 86_400).or(60) },
  uses,

  run(context) {
    const { session, call, point } = context;
    if (session.DisableCharging === undefined) return;
    const details = detailsOf(context);
    if (session.callRecord) session.callRecord.describe(details);
    const record = (session.callRecord ??= openCallRecord(details));
    if (point === 'SipEndSession') record.close(causeOf(call, session.CreditOutcome, session.CallEstablished));
    else if (session.CallEstablished && call.caller) record.answered(call.caller.invite.dialogueId);
  },
});

function detailsOf({ session, call, settings }: Context): CallDetails {
  const { from = '', to = '' } = (call.leg(session.BPartyLegName ?? 'callee') ?? call.caller)?.invite ?? {};
  const legs = call.legs.filter(({ startedAt }) => startedAt !== undefined);
  return {
    sessionCdr: session.SessionCdrsEnabled,
    interimMs: session.InterimCdrsEnabled ? settings.InterimCdrInterval * 1000 : null,
    callType: session.CallType,
    subscriber: session.Subscriber,
    caller: participantOf(from).uri,
    callee: participantOf(to).uri,
    legs: legs.map(({ name, direction, invite, startedAt, concludedAt, code }) => {
      const party = participantOf(direction === 'incoming' ? invite.from : invite.to).uri;
      return { name, party, requestedAt: startedAt, concludedAt, code };
    }),
    ringingAt: session.InitialRingingResponseTimestamp,
    serviceIdentifier: session.ServiceIdentifier,
    ratingGroup: session.RatingGroup,
    announcements: session.AnnouncementsPlayed,
  };
}

function causeOf({ caller, legs }: Call, credit: string, wasAnswered: boolean): string {
  if (credit === 'CreditLimitReached') return 'noCredit';
  if (credit === 'OCSFailure') return 'ocsFailure';
  if (caller?.endedBy === 'peer' && (caller.direction === 'incoming' || wasAnswered))
    return wasAnswered ? 'callerHungUp' : 'cancelled';
  if (!wasAnswered) return 'notAnswered';
  return legs.some((leg) => leg.endedBy === 'peer' && leg.linked === caller) ? 'calleeHungUp' : 'released';
}
