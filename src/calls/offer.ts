import type { OfferedCall, OfferedLeg } from '../../sandbox/contract/boundary/calls.ts';
import type { Call } from './call.ts';
import type { Leg } from './leg.ts';

/** A bridged call as plain data, for the next instance. `name` gives a leg its handle there, and its record an id. */
export function offerOf(
  call: Call,
  pair: readonly [Leg, Leg],
  name: (leg: Leg) => Pick<OfferedLeg, 'handle' | 'record'>,
): OfferedCall {
  const describe = (leg: Leg): OfferedLeg => {
    const { From: from, To: to, 'Request-URI': requestUri, DialogueID: dialogue } = leg.dialogue.nextBye;
    return {
      ...leg.status,
      ...name(leg),
      userid: leg.dialogue.peer.id,
      dialogue,
      direction: leg.isOutgoing ? 'outgoing' : 'incoming',
      requestUri,
      from,
      to,
      rewritesOrigin: leg.rewritesOrigin,
      hasHungUp: call.hungUp === leg,
    };
  };
  return { legs: [describe(pair[0]), describe(pair[1])], isOver: !call.isUp, saved: call.saved };
}
