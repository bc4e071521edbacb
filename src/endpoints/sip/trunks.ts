/** Which trunk a request has come from, and which one is to take a request of a plugin's. */
import { defaultPort } from '../../../sandbox/contract/protocol/sip-local.ts';
import type { JsipUri } from '../../../sandbox/contract/protocol/uri.ts';
import { isWithin, unbracketed } from '../../base/addresses.ts';
import { sourcesOf, type SipParties, type TrunkConfig } from '../../config/sip.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Via } from './syntax/message.ts';
import { isReliable, isWebSocket, type Flow } from './transport/flow.ts';

export const trunkId = (name: string): string => `trunk:${name}`;

/**
 * The trunk whose addresses describe the sender most closely. A connection comes from any port, so there only `Via` can
 * tell trunks at one address apart; and that is the sender's word, which is not taken if they are different tenants'.
 */
export function trunkOf<Known extends { trunk: TrunkConfig; tenant: Tenant }>(
  all: Known[],
  via: Via,
  flow: Flow,
): Known | undefined {
  // Any web page can open one from the trunk's machine.
  if (isWebSocket(flow)) return undefined;
  const port = isReliable(flow) ? via.port || defaultPort(flow.local.transport) : flow.port;
  const near = all.flatMap((known) =>
    sourcesOf(known.trunk)
      .filter((source) => isWithin(flow.address, source))
      .map((source) => ({ known, source })),
  );
  const closeness = ({ source }: (typeof near)[number]): number => source.bits + (source.port === port ? 0.5 : 0);
  const [best] = near
    .filter(
      ({ known, source }) =>
        source.port === 0 || source.port === port || (isReliable(flow) && known.trunk.transport !== 'udp'),
    )
    .sort((a, b) => closeness(b) - closeness(a));
  const isShared = near.some(
    ({ known, source }) => source.bits === best?.source.bits && known.tenant !== best.known.tenant,
  );
  return isReliable(flow) && isShared ? undefined : best?.known;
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
