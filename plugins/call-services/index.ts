/** Carrier services. `conf/system.featurescript` says when each feature runs, and `profiles.yaml` how. */
import { createService } from 'slphost/features';
import type { Api, Task } from 'slphost/rtclib';
import { callPartiesAddressDetermination } from './features/call-parties-address-determination.ts';
import { determineCallType } from './features/determine-call-type.ts';
import { determineCharging, doNotChargeSipSession } from './features/determine-charging.ts';
import { onlineCharging, refuseUnchargedCall, sipThirdPartyCharging } from './features/online-charging.ts';
import { recordCall } from './features/record-call.ts';
import { recordTimestamps } from './features/record-timestamps.ts';
import { restSendCallNotification } from './features/rest-send-call-notification.ts';
import { restSetSessionPlan } from './features/rest-set-session-plan.ts';
import { acceptSip, diameterFeatures, sessionTracing, sipSubscriberDetermination } from './features/sentinel-names.ts';
import { sessionRefresh } from './features/session-refresh.ts';
import { sipPlayAnnouncement } from './features/sip-play-announcement.ts';
import { sipThirdPartyCallSetup } from './features/sip-third-party-call-setup.ts';
import { sipThirdPartyHttpTrigger } from './features/sip-third-party-http-trigger.ts';
import { subscriberDataLookup, subscriberValidity } from './features/subscriber-data.ts';
import { mappers } from './mappers.ts';

const service = createService([
  recordTimestamps,
  restSetSessionPlan,
  restSendCallNotification,
  sipPlayAnnouncement,
  sessionRefresh,
  sipThirdPartyHttpTrigger(mappers),
  sipThirdPartyCallSetup,
  determineCallType,
  determineCharging,
  doNotChargeSipSession,
  // Before a leg rings, these three run in this order.
  callPartiesAddressDetermination,
  recordCall,
  onlineCharging,
  sipThirdPartyCharging,
  refuseUnchargedCall,
  acceptSip,
  sipSubscriberDetermination,
  subscriberDataLookup,
  subscriberValidity,
  sessionTracing,
  ...diameterFeatures,
]);

export const { getInstance } = service;
export const handlesNotify = true;

export function apiInstance(task: Task): Api {
  return { get: (req, paras) => (paras === 'sentinel-sip' ? service.trigger(task, req) : { code: 1 }) };
}
