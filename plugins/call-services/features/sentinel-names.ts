/** Small features that Sentinel's scripts run. Here the system scripts and the host do most of their work anyway. */
import { defineFeature } from 'slphost/features';
import { determineCallType } from './determine-call-type.ts';
import { recordCall, recordInputs, updateRecord } from './record-call.ts';

export const acceptSip = defineFeature({
  name: 'AcceptSip',
  state: () => ({ Accepted: false }),
  run({ session }) {
    session.Accepted = true;
  },
});

/** The caller is the subscriber, unless `DetermineCallType` or the HTTP trigger has found another. */
export const sipSubscriberDetermination = defineFeature({
  name: 'SipSubscriberDetermination',
  uses: [determineCallType],
  run({ session, call }) {
    session.Subscriber ??= call.caller?.invite.userid;
  },
});

/** Shows in the call's ladder whose session it is, and what chooses its scripts. */
export const sessionTracing = defineFeature({
  name: 'SessionTracing',
  uses: [determineCallType],
  run({ task, session: { Subscriber = '', CallType = '', SentinelSelectionKey } }) {
    task.trace(`session of ${Subscriber}`, `${CallType}, ${Object.values(SentinelSelectionKey).join(':')}`);
  },
});

/** The host makes these parts of a Diameter request from the call's record, so each feature brings that up to date. */
export const diameterFeatures = ['DetermineCauseCode', 'DiameterServiceInfo', 'DiameterPerLegInfo'].map((name) =>
  defineFeature({
    name,
    uses: [recordCall, ...recordInputs],
    parameters: name === 'DiameterPerLegInfo' ? { mode: ['inbound', 'outbound'] } : {},
    run: (context) => void updateRecord(context),
  }),
);
