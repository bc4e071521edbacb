/** The addresses under which the host speaks SIP. */
import type { SipUri } from './sip-syntax.ts';

export const SIP_TRANSPORTS = ['udp', 'tcp', 'tls', 'ws', 'wss'] as const;
export type SipTransport = (typeof SIP_TRANSPORTS)[number];

export interface ListeningPoint {
  transport: SipTransport;
  /** The host as peers must write it in a URI. An IPv6 address has brackets. */
  host: string;
  port: number;
}

export interface LocalSip {
  points: ListeningPoint[];
  /** Every name and address of the host's, in lower case, and with brackets for IPv6. */
  hostnames: string[];
}

/** RFC 3261 §8.1.1.7 */
export const BRANCH_COOKIE = 'z9hG4bK';

/** The transport that a URI asks for, if it asks for one. */
export function transportOf({ scheme, params: { transport } }: SipUri): string | undefined {
  const named = typeof transport === 'string' ? transport.toLowerCase() : undefined;
  if (scheme !== 'sips') return named;
  return named === 'ws' || named === 'wss' ? 'wss' : 'tls';
}

export const defaultPort = (transport: string | undefined): number => (transport === 'tls' ? 5061 : 5060);

export function viaOf({ transport, host, port }: ListeningPoint, branch: string): string {
  return `SIP/2.0/${transport.toUpperCase()} ${host}:${port};branch=${branch}`;
}
