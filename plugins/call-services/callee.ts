/** Whom a call really rings. Barring and rating both go by that, and never by `To`. */
import type { Call, Leg } from 'slphost/calls';
import { normaliseAddress, realm } from 'slphost/rtclib';
import { withoutParameters } from './addresses.ts';

export const MRF_LEG = 'mrf';

/** The called party's latest leg. A feature may have put a leg of another name in its place. */
export function calleeOf(call: Call, name = 'callee'): Leg | undefined {
  const [named, linked] = [call.leg(name), call.caller?.linked];
  return named?.state === 'ended' && linked && linked.name !== MRF_LEG ? linked : named;
}

/**
 * The party that the leg's next route names, as a JSIP client's `Router` may. Any other route leads to a proxy or a server,
 * which then rings the Request-URI.
 */
export function routedPartyOf({ call: { caller }, direction, invite }: Leg): string | undefined {
  const route = invite.router[direction === 'incoming' ? 1 : 0];
  if (route === undefined || caller?.direction !== 'incoming' || /;(lr|type|relid)\b/i.test(route)) return undefined;
  const domain = /@|^tel:/i.test(route) ? normaliseAddress(route)?.domain : undefined;
  const isForProxy = caller.invite.userid.startsWith('trunk:') && domain !== realm().toLowerCase();
  return domain === undefined || isForProxy ? undefined : route;
}

export const destinationOf = (leg: Leg): string => withoutParameters(routedPartyOf(leg) ?? leg.invite.requestUri);
