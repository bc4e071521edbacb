/** Finds the trunk that a request came from, and the trunk for a plugin's outgoing request. */
import { isNumber, readParty } from '../../../sandbox/contract/protocol/address.ts';
import type { Request } from '../../../sandbox/contract/protocol/message.ts';
import { defaultPort } from '../../../sandbox/contract/protocol/sip-local.ts';
import type { JsipUri } from '../../../sandbox/contract/protocol/uri.ts';
import { isWithin, unbracketed } from '../../base/addresses.ts';
import { sourcesOf, type SipParties, type TrunkConfig } from '../../config/sip.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Via } from './syntax/message.ts';
import { isReliable, isWebSocket, type Flow } from './transport/flow.ts';

export const trunkId = (name: string): string => `trunk:${name}`;

/**
 * The trunk whose source addresses match the sender most closely. A connection comes from an arbitrary port, so only
 * the port in `Via` can tell apart trunks at one address. The sender controls `Via`, so no trunk matches if those
 * trunks belong to different tenants.
 */
export function trunkOf<Known extends { trunk: TrunkConfig; tenant: Tenant }>(
  all: Known[],
  via: Via,
  flow: Flow,
): Known | undefined {
  // A WebSocket is never a trunk: any web page on the trunk's machine could open one.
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

/** Applies the dial plan's rule with the longest matching prefix. `digits` is the user part of a normalised address. */
export function dial({ dialPlan }: SipParties, digits: string): { trunk: string; number: string } | undefined {
  if (!isNumber(digits)) return undefined;
  const matching = dialPlan.filter(({ prefix }) => digits.startsWith(prefix));
  const [rule] = matching.sort((a, b) => b.prefix.length - a.prefix.length);
  return rule && { trunk: rule.trunk, number: rule.prepend + digits.slice(rule.strip) };
}

/** The requests of one trunk that have no final response yet, by caller and callee. One that goes back unchanged is a loop. */
export class Arrivals {
  readonly #counts = new Map<string, number>();

  /** Call the result when the request has been answered. */
  add(request: Request): () => void {
    const key = partiesOf(request);
    this.#counts.set(key, (this.#counts.get(key) ?? 0) + 1);
    return () => {
      const count = (this.#counts.get(key) ?? 1) - 1;
      if (count > 0) this.#counts.set(key, count);
      else this.#counts.delete(key);
    };
  }

  has(request: Request): boolean {
    return this.#counts.size > 0 && this.#counts.has(partiesOf(request));
  }
}

/** The domains are left out, since a route back to the trunk may have changed them. */
const partiesOf = ({ From, 'Request-URI': uri }: Request): string =>
  [From, uri].map((party) => readParty(party, 'home')?.user ?? party).join(' ');
