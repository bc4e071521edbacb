import { isIP } from 'node:net';
import {
  defaultPort,
  type ListeningPoint,
  type SipTransport,
} from '../../../../sandbox/contract/protocol/sip-local.ts';
import { unbracketed } from '../../../base/addresses.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Bytes, Via } from '../syntax/message.ts';

/** A connection, or a pair of UDP ports (RFC 5626 §3.1). */
export interface Flow {
  readonly local: ListeningPoint;
  /** The far end, with no brackets. */
  readonly address: string;
  readonly port: number;
  readonly isOpen: boolean;
  /** Set if several objects may stand for this one connection. */
  readonly place?: string;
  /** `failed` is called asynchronously if the message is known not to have been sent. */
  send(bytes: Bytes, failed?: () => void): void;
  /** Marks the flow as used by a tenant's endpoint. `closed` is called once if it closes. Returns an undo function. */
  claim(tenant: Tenant | undefined, closed: () => void): () => void;
}

export type FlowEnds = Pick<Flow, 'local' | 'address' | 'port'>;

export const endsOf = ({ local, address, port }: FlowEnds): FlowEnds => ({ local, address, port });

/** Names a flow among those of one host. */
export const nameOfFlow = ({ local, address, port }: FlowEnds): string => `${local.transport} ${address} ${port}`;

/** Somewhere that we may send to, or connect to. */
export interface TransportAddress {
  transport: SipTransport;
  /** With no brackets. */
  host: string;
  port: number;
  /** The host name that `host` was found by. A certificate must be for this name (RFC 5922 §7.3). */
  name?: string | undefined;
}

/** How to reach a peer: on the flow while that is open, and otherwise at the address. */
export interface Hop {
  flow?: Flow;
  address?: TransportAddress;
}

/** What a transport passes its messages to. */
export interface Receiver {
  message(bytes: Bytes, flow: Flow): void;
  /** A message exceeds `MAX_MESSAGE_BYTES`, and its connection is about to close. */
  oversized(head: Bytes, flow: Flow): void;
}

export const isReliable = ({ local }: Flow): boolean => local.transport !== 'udp';
export const isSecure = (transport: SipTransport): boolean => transport === 'tls' || transport === 'wss';
export const isWebSocket = ({ local }: Flow): boolean => local.transport === 'ws' || local.transport === 'wss';

/** Whether the address in `Via` differs from the one that the request came from. */
export function isBehindNat({ host, port, params }: Via, flow: Flow): boolean {
  const claimed = unbracketed(host);
  if (claimed !== flow.address && isIP(claimed) !== 0) return true;
  return !isReliable(flow) && params.rport !== undefined && (port || defaultPort('udp')) !== flow.port;
}

/** Where a request's responses go (RFC 3261 §18.2.2, RFC 3581). They always go to the request's source IP address. */
export function returnHop(via: Via, flow: Flow): Hop {
  const { transport } = flow.local;
  const port = via.port || defaultPort(transport);
  const isDirect = isReliable(flow) ? transport === 'tcp' : port !== flow.port && !via.params.rport;
  if (!isDirect || isBehindNat(via, flow)) return { flow };
  const address = { transport, host: flow.address, port };
  return isReliable(flow) ? { flow, address } : { address };
}

export const isSecureHop = ({ flow, address }: Hop): boolean =>
  isSecure(address?.transport ?? flow?.local.transport ?? 'udp');

/** Equal for two hops that lead the same way: over one connection, or to one address and port. */
export function placeOf({ flow, address }: Hop): Flow | string {
  if (flow && isReliable(flow)) return flow.place ?? flow;
  return address ? `${address.host} ${address.port}` : `${flow?.address} ${flow?.port}`;
}
