import { CannotStart, defineFeature } from 'slphost/features';
import { thirdPartyState } from './sip-third-party-http-trigger.ts';

/** Rings the A party and then the B party, and joins them. If B cannot be reached, A is released. */
export const sipThirdPartyCallSetup = defineFeature({
  name: 'SipThirdPartyCallSetup',
  counters: ['CallConnected', 'APartyFailed', 'BPartyFailed'],
  state: thirdPartyState,

  run({ session, call, count }) {
    const [a, b] = [call.leg(session.APartyLegName ?? ''), call.leg(session.BPartyLegName ?? '')];
    if (!a || !b) throw new CannotStart('SipThirdPartyHttpTrigger has made no legs');
    if (a.state !== 'new') return;
    // Not awaited: the HTTP request is answered at once, and scripts see each message of the set-up.
    void call
      .join(a, b)
      .then(({ leg }) => count(leg ? 'CallConnected' : b.startedAt === undefined ? 'APartyFailed' : 'BPartyFailed'));
  },
});
