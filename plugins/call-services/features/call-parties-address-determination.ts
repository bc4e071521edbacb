import { defineFeature } from 'slphost/features';
import { normaliseAddress } from 'slphost/rtclib';
import { callerOf } from '../addresses.ts';
import { calleeOf, destinationOf, routedPartyOf } from '../callee.ts';
import { thirdPartyState } from './sip-third-party-http-trigger.ts';

/** Notes who calls whom. Even if no script runs it, it sees to it that the party who rings is that one. */
export const callPartiesAddressDetermination = defineFeature({
  name: 'CallPartiesAddressDetermination',
  state: () => ({
    ...thirdPartyState(),
    CallingPartyAddress: undefined as string | undefined,
    CalledPartyAddress: undefined as string | undefined,
  }),

  run({ session, call }) {
    const callee = calleeOf(call, session.BPartyLegName);
    session.CallingPartyAddress = callerOf(callee?.invite);
    session.CalledPartyAddress = callee && destinationOf(callee);
  },

  beforeRinging({ call }, leg) {
    const { invite } = leg;
    // Otherwise `a:b@host` would be barred and rated as that user, and ring `a`.
    if (normaliseAddress(destinationOf(leg))?.user.includes(':')) invite.rawMsg['SIP:No-Password'] = true;
    // Otherwise a caller could name one number in the Request-URI, and reach another by the route.
    if (call.caller?.direction !== 'incoming' || invite.router.length === 0) return;
    if (routedPartyOf(leg) === undefined) invite.rawMsg['SIP:Next-Hop'] = true;
    else invite.requestUri = destinationOf(leg);
  },
});
