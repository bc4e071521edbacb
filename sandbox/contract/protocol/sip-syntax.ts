/** The values of SIP headers (RFC 3261 §25.1). Each function takes time linear in its input. */

/** Names are in lower case. A parameter with no value is `true`. */
export type SipParams = Record<string, string | true>;

/** One value of a header: `active;expires=60`. */
export interface SipValue {
  value: string;
  params: SipParams;
}

/** `"Name" <uri>;params`, as in `From`, `Contact` or `Route`. */
export interface SipAddress {
  /** `''` if there is none. */
  name: string;
  uri: string;
  params: SipParams;
}

/** A `sip:`, `sips:` or `tel:` URI. A part that is absent is `''`, or 0 for the port. Escapes stay as they are. */
export interface SipUri {
  scheme: 'sip' | 'sips' | 'tel';
  user: string;
  /** In lower case. An IPv6 address keeps its brackets. */
  host: string;
  port: number;
  params: SipParams;
}

export const TOKEN = /^[\w.!%*+`'~-]+$/;
export const HOST_PORT = /^(\[[\da-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?$/i;
const PLAIN_VALUE = /^[\w.!%*+`'~:[\]-]+$/;
const ANY_URI = /^[a-z][a-z\d+.-]*:[^\s<>"]+$/i;

/** Splits at each separator that is neither in quotes nor in angle brackets, and trims the parts. */
export function splitAt(text: string, separator: ',' | ';'): string[] {
  if (!text.includes(separator)) return [text.trim()];
  const parts: string[] = [];
  let start = 0;
  let closer = '';
  for (let at = 0; at < text.length; at++) {
    const char = text[at];
    if (closer !== '') {
      if (char === '\\' && closer === '"') at++;
      else if (char === closer) closer = '';
    } else if (char === separator) {
      parts.push(text.slice(start, at).trim());
      start = at + 1;
    } else if (char === '"' || char === '<') {
      closer = char === '<' ? '>' : char;
    }
  }
  parts.push(text.slice(start).trim());
  return parts;
}

export const quoted = (text: string): string => `"${text.replace(/["\\]/g, '\\$&').replace(/[\r\n]/g, ' ')}"`;

export function unquoted(text: string): string {
  const isQuoted = text.length > 1 && text.startsWith('"') && text.endsWith('"');
  return isQuoted ? text.slice(1, -1).replace(/\\(.)/gs, '$1') : text;
}

/** Reads `name=value` and `name`. */
export function readParams(parts: string[], first = 0): SipParams {
  const params: SipParams = {};
  for (let index = first; index < parts.length; index++) {
    const part = parts[index] as string;
    const equals = part.indexOf('=');
    const name = (equals < 0 ? part : part.slice(0, equals).trimEnd()).toLowerCase();
    if (name !== '') params[name] = equals < 0 || unquoted(part.slice(equals + 1).trimStart());
  }
  return params;
}

export function writeParams(params: SipParams): string {
  let text = '';
  for (const [name, value] of Object.entries(params))
    text += value === true ? `;${name}` : `;${name}=${PLAIN_VALUE.test(value) ? value : quoted(value)}`;
  return text;
}

export function readValue(text: string): SipValue {
  const parts = splitAt(text, ';');
  return { value: parts[0] as string, params: readParams(parts, 1) };
}

export function readAddress(text: string): SipAddress | undefined {
  const { value, params } = readValue(text);
  const open = value.endsWith('>') ? value.lastIndexOf('<') : -1;
  const name = open > 0 ? value.slice(0, open).trimEnd() : '';
  const uri = open < 0 ? value : value.slice(open + 1, -1).trim();
  const isUnclosed = name.startsWith('"') && (name.length < 2 || !name.endsWith('"'));
  return ANY_URI.test(uri) && !isUnclosed ? { name: unquoted(name), uri, params } : undefined;
}

export function writeAddress({ name, uri, params }: SipAddress): string {
  return `${name && `${quoted(name)} `}<${uri}>${writeParams(params)}`;
}

/** Headers in a URI, after `?`, are left out. */
export function readSipUri(text: string): SipUri | undefined {
  const colon = text.indexOf(':');
  const scheme = text.slice(0, Math.max(colon, 0)).toLowerCase();
  if (scheme !== 'sip' && scheme !== 'sips' && scheme !== 'tel') return undefined;
  const at = scheme === 'tel' ? colon : Math.max(colon, text.indexOf('@'));
  const query = text.indexOf('?', at);
  const parts = text.slice(at + 1, query < 0 ? undefined : query).split(';');
  const first = parts[0] as string;
  const params = readParams(parts, 1);
  if (scheme === 'tel') return first === '' ? undefined : { scheme, user: first, host: '', port: 0, params };
  const [, host, port] = HOST_PORT.exec(first) ?? [];
  if (host === undefined || at === colon + 1 || !isPort(port)) return undefined;
  return { scheme, user: text.slice(colon + 1, at), host: host.toLowerCase(), port: Number(port ?? 0), params };
}

export const isPort = (digits: string | undefined): boolean =>
  digits === undefined || (Number(digits) >= 1 && Number(digits) <= 65535);

/** Writes a URI, and escapes the characters that each part may not contain. Existing escapes are kept. */
export function writeSipUri({ scheme, user, host, port, params }: SipUri): string {
  let text = `${scheme}:${user.replace(NOT_IN_USER, escape)}`;
  if (scheme !== 'tel') text += `${user && '@'}${host}${port ? `:${port}` : ''}`;
  for (const name in params) {
    const value = params[name] as string | true;
    text += `;${name.replace(NOT_IN_PARAM, escape)}${value === true ? '' : `=${value.replace(NOT_IN_PARAM, escape)}`}`;
  }
  return text;
}

const NOT_IN_USER = /%(?![\da-f]{2})|[^\w.!~*'()&=+$,;?/%-]/giu;
const NOT_IN_PARAM = /%(?![\da-f]{2})|[^\w.!~*'()[\]/:&+$%-]/giu;

const escape = (char: string): string => encodeURIComponent(char.toWellFormed());
