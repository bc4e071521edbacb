/** Finds the trunk that a request came from, and the trunk for a plugin's outgoing request. */
import { isNumber, readParty } from '../../../../sandbox/contract/protocol/address.ts';
import type { Request } from '../../../../sandbox/contract/protocol/message.ts';
import { defaultPort } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { readSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { JsipUri } from '../../../../sandbox/contract/protocol/uri.ts';
import { isWithin, unbracketed } from '../../../base/addresses.ts';
import type { SipParties, TrunkConfig } from '../../../config/sip.ts';
import { showAddress, type Address } from '../../../config/units.ts';
import type { SipMessage } from '../syntax/message.ts';
import { isReliable, isWebSocket, type Flow } from '../transport/flow.ts';
import type { Trunk } from './trunk.ts';

export const trunkId = (name: string): string => `trunk:${name}`;

/**
 * The trunk whose source addresses match the sender most closely. A connection comes from an arbitrary port, so only
 * the port in `Via` can tell apart trunks at one address. The sender controls `Via`, so no trunk matches if those
 * trunks belong to different tenants. Accounts at one carrier are told apart by the contact that the request is for.
 */
export function trunkOf(all: Trunk[], { via, uri }: SipMessage, flow: Flow): Trunk | undefined {
  // A WebSocket is never a trunk: any web page on the trunk's machine could open one.
  if (isWebSocket(flow)) return undefined;
  const port = isReliable(flow) ? via.port || defaultPort(flow.local.transport) : flow.port;
  const near = all.flatMap((trunk) =>
    trunk.sources.filter((source) => isWithin(flow.address, source)).map((source) => ({ trunk, source })),
  );
  const closeness = ({ source }: (typeof near)[number]): number => source.bits + (source.port === port ? 0.5 : 0);
  const fitting = near
    .filter(
      ({ trunk, source }) =>
        source.port === 0 || source.port === port || (isReliable(flow) && trunk.config.transport !== 'udp'),
    )
    .sort((a, b) => closeness(b) - closeness(a));
  const accounts = fitting.map(({ trunk }) => trunk).filter(({ config }) => config.register);
  const { user, params } = (accounts.length > 0 && readSipUri(uri)) || {};
  const addressed =
    accounts.find(({ line }) => line === params?.line) ?? accounts.find(({ account }) => account === user);
  const [best] = fitting;
  const isRival = ({ trunk, source }: (typeof near)[number]): boolean =>
    source.bits === best?.source.bits && trunk.tenant !== best.trunk.tenant;
  const isShared = (isReliable(flow) ? near : accounts.length > 0 ? fitting : []).some(isRival);
  return addressed ?? (isShared ? undefined : best?.trunk);
}

/** A configured address as the host and port of a URI. */
export const hostOf = ({ host, port }: Address): string => (port === 0 ? host : showAddress({ host, port }));

/** Whether a URI's host is one of the trunk's domains or addresses. */
export function isAt({ addresses, domains, transport }: TrunkConfig, { host, port }: Address): boolean {
  const name = unbracketed(host).toLowerCase();
  const isIt = (address: Address): boolean =>
    address.host === name && (port === 0 || port === (address.port || defaultPort(transport)));
  return domains.includes(name) || addresses.some(isIt);
}

/** The trunk at the host that the URI names. */
export function trunkAt({ trunks }: SipParties, uri: JsipUri): string | undefined {
  return Object.keys(trunks).find((key) => isAt(trunks[key] as TrunkConfig, uri));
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
