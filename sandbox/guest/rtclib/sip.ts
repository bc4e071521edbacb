/** Reads and writes SIP addresses and header values, and gives the host's own addresses. */
import {
  BRANCH_COOKIE,
  defaultPort,
  transportOf,
  viaOf,
  type ListeningPoint,
} from '../../contract/protocol/sip-local.ts';
import * as syntax from '../../contract/protocol/sip-syntax.ts';
import type { SipAddress, SipParams, SipUri, SipValue } from '../../contract/protocol/sip-syntax.ts';
import { runtime } from '../runtime/current-runtime.ts';

/** Adds `sip:` to a URI with no scheme. The URIs in a `Jsip` have none, and every function here accepts them. */
function withScheme(uri: string): string {
  if (typeof uri !== 'string') notA('URI', uri);
  return /^(sips?:|tel:|[a-z][\w+.-]*:(?!\d)[^@]*$)|</i.test(uri) ? uri : `sip:${uri}`;
}

/** @throws TypeError if the text is not a `sip:`, `sips:`, `tel:` or JSIP URI. */
export function parseSipUri(text: string): SipUri {
  return syntax.readSipUri(withScheme(text)) ?? notA('SIP URI', text);
}

/**
 * Writes a URI, and escapes the characters that each part may not contain.
 *
 * @throws TypeError if it has no usable host or port.
 */
export function sipUri({ scheme = 'sip', user = '', host = '', port = 0, params = {} }: Partial<SipUri>): string {
  const bracketed = host.includes(':') && !host.startsWith('[') ? `[${host}]` : host;
  if (scheme !== 'tel' && !syntax.HOST_PORT.test(bracketed)) notA('host', host);
  const text = syntax.writeSipUri({ scheme, user, host: bracketed, port, params });
  parseSipUri(text);
  return text;
}

/** @throws TypeError if the text is neither `"Name" <uri>;params` nor a URI. */
export function parseSipAddress(text: string): SipAddress {
  return syntax.readAddress(withScheme(text)) ?? notA('SIP address', text);
}

/** Writes `"Name" <uri>;params`, for a header such as `From` or `Diversion`. */
export function sipAddress({ name = '', uri, params = {} }: Partial<SipAddress> & { uri: string }): string {
  const text = syntax.writeAddress({ name, uri: withScheme(uri), params: checked(params) });
  return syntax.readAddress(text)?.uri === withScheme(uri) ? text : notA('URI', uri);
}

/** The values of a header that are separated by commas, each with its parameters. None for `undefined`. */
export function parseSipHeader(text: string | undefined): SipValue[] {
  return text ? syntax.splitAt(text, ',').map(syntax.readValue) : [];
}

/** Writes `value;params`, with quotes where a parameter needs them. */
export function sipHeader(value: string, params: SipParams = {}): string {
  return value + syntax.writeParams(checked(params));
}

/** Whether the host, the port and the transport of the URI are those of a port on which the host takes SIP. */
export function isLocalSipUri(uri: string): boolean {
  const parts = syntax.readSipUri(withScheme(uri));
  // In a message from SIP, the host has replaced its own address with the realm, so the realm counts as local.
  if (withScheme(uri) !== uri && parts?.port === 0 && parts.host === runtime().setup.realm.toLowerCase()) return true;
  if (!parts || !isLocalHostname(parts.host)) return false;
  const named = transportOf(parts);
  return runtime().setup.sip.points.some(
    ({ transport, port }) =>
      (named === undefined || named === transport || (named === 'ws' && transport === 'wss')) &&
      port === (parts.port || defaultPort(named)),
  );
}

/** Whether it is a name or an address of the host's: one that it listens on, `sip.advertise`, or in `sip.aliases`. */
export function isLocalHostname(host: string): boolean {
  const { hostnames } = runtime().setup.sip;
  return hostnames.includes(host.toLowerCase()) || hostnames.includes(`[${host.toLowerCase()}]`);
}

/**
 * Returns one of the host's own URIs. For `tls` it is a `sips:` URI. Without `transport`, the URI names no transport.
 *
 * @throws Error if the host does not listen on that transport.
 */
export function getLocalSipUri(transport?: string | null): string {
  const point = pointOf(transport ?? undefined);
  const scheme = point.transport === 'tls' ? 'sips' : 'sip';
  const params: SipParams = transport && scheme === 'sip' ? { transport: point.transport } : {};
  return syntax.writeSipUri({ scheme, user: '', host: point.host, port: point.port, params });
}

/**
 * A `Via` value that names the host, with a new branch unless one is given.
 *
 * @throws Error if the host does not listen on that transport.
 */
export function getLocalVia(transport: string, branch?: string | null): string {
  if (branch != null && !syntax.TOKEN.test(branch)) notA('branch', branch);
  return viaOf(pointOf(transport), branch ?? BRANCH_COOKIE + crypto.randomUUID());
}

function pointOf(transport: string | undefined): ListeningPoint {
  const { points } = runtime().setup.sip;
  const point = points.find((each) => transport === undefined || each.transport === transport.toLowerCase());
  if (!point) throw new Error(`the host does not take SIP${transport === undefined ? '' : ` over ${transport}`}`);
  return point;
}

function checked(params: SipParams): SipParams {
  for (const name in params) if (!syntax.TOKEN.test(name)) notA('name for a parameter', name);
  return params;
}

function notA(what: string, text: string): never {
  throw new TypeError(`${JSON.stringify(text)} is not a ${what}`);
}
