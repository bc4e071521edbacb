/** Which trunk a request has come from, and which one is to take a request of a plugin's. */
import { defaultPort } from '../../../sandbox/contract/sip-local.ts';
import type { JsipUri } from '../../../sandbox/contract/uri.ts';
import { isWithin, unbracketed } from '../../access/addresses.ts';
import { sourcesOf, type SipParties, type TrunkConfig } from '../../config/sip.ts';
import type { Via } from '../syntax/message.ts';
import { isReliable, isWebSocket, type Flow } from '../transport/flow.ts';

export const trunkId = (name: string): string => `trunk:${name}`;

/** How closely the trunk's addresses describe the sender, or 0 if they do not. */
export function closeness(trunk: TrunkConfig, via: Via, flow: Flow): number {
  // Any web page can open one from the trunk's machine.
  if (isWebSocket(flow)) return 0;
  // A connection comes from any port, so the port on which its sender listens has to be taken on trust.
  const port = isReliable(flow) ? via.port || defaultPort(flow.local.transport) : flow.port;
  let best = 0;
  for (const source of sourcesOf(trunk)) {
    if ((source.port === 0 || source.port === port) && isWithin(flow.address, source))
      best = Math.max(best, 1 + source.bits + (source.port === 0 ? 0 : 1));
  }
  return best;
}

/** The trunk at the host that the URI names. */
export function trunkAt({ trunks }: SipParties, { host, port }: JsipUri): string | undefined {
  const name = unbracketed(host).toLowerCase();
  return Object.keys(trunks).find((key) => {
    const { address, domains } = trunks[key] as TrunkConfig;
    return domains.includes(name) || (address?.host === name && (port === 0 || port === address.port));
  });
}

/** By the longest prefix. `user` is the number as it was dialled. */
export function dial({ dialPlan }: SipParties, user: string): { trunk: string; number: string } | undefined {
  // RFC 3966 §5.1.1: the separators are only for the eye.
  const digits = user.replace(/%3B.*|[().-]/gs, '');
  if (!/^\+?[\d*#]+$/.test(digits)) return undefined;
  const matching = dialPlan.filter(({ prefix }) => digits.startsWith(prefix));
  const [rule] = matching.sort((a, b) => b.prefix.length - a.prefix.length);
  return rule && { trunk: rule.trunk, number: rule.prepend + digits.slice(rule.strip) };
}
