/** Copies headers between SIP and JSIP messages. The user agents write the headers that control SIP itself. */
import type { Message } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import { readAddress, splitAt } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { toBytes, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import { headerName, LISTS, words } from '../syntax/names.ts';
import { header, reasonOf, type Content } from '../syntax/write.ts';
import type { Addresses } from './addresses.ts';
import { bodyOf, copyBody } from './body.ts';
import { copyRedirect, copyReferTo, referToOf } from './targets.ts';

const set = (names: string): Set<string> => new Set(words(names));

/** These headers describe one hop, and are copied in neither direction. */
const HOP_BY_HOP =
  set(`Via From To Call-ID CSeq Contact Route Record-Route Path Max-Forwards Content-Length Content-Type
  Authorization Proxy-Authorization WWW-Authenticate Proxy-Authenticate Supported Require Proxy-Require Session-Expires
  Min-SE RSeq RAck`);

/** These names have their own meaning in JSIP. A SIP header with such a name gets the prefix `SIP:`. */
const JSIP_RESERVED = set(
  `Type Request-URI Code Desc DialogueID RelatedID Router Expire Body Fork From-Name __proto__`,
);
const ESCAPED = 'SIP:';

const NUMBERS = set('Expires Min-Expires Retry-After');
const IDENTITY = 'P-Asserted-Identity';

/** Copies a SIP message's body and end-to-end headers into the corresponding JSIP message. */
export function copyContent(source: SipMessage, message: Message, addresses: Addresses): void {
  const isSession = source.method === 'INVITE' || source.method === 'UPDATE';
  for (const [name, bytes] of source.headers.lines) {
    if (HOP_BY_HOP.has(name) && !(name === 'Contact' && isRedirect(source.code))) continue;
    const key = JSIP_RESERVED.has(name) ? ESCAPED + name : name === 'Expires' && !isSession ? 'Expire' : name;
    const text = name === IDENTITY ? identityToJsip(bytes, addresses) : toText(bytes);
    const known = Object.hasOwn(message, key) ? message[key] : undefined;
    if (NUMBERS.has(name) && /^\d{1,10}$/.test(text)) message[key] = Number(text);
    else if (key === 'Expire') continue;
    else if (known === undefined) message[key] = text;
    else if (typeof known === 'string' && LISTS.has(name)) message[key] = `${known}, ${text}`;
    else if (Array.isArray(known)) known.push(text);
    else message[key] = [known, text];
  }
  const identity = source.headers.get(IDENTITY) === undefined ? '' : source.headers.all(IDENTITY).join(', ');
  if (/;(?!user=phone>)|[^\s,]\s*</.test(identity)) message[SipField.assertedIdentity] = toText(identity);
  if (message.Type === 'REFER') copyReferTo(source, message, addresses);
  else if (source.method === 'INVITE' && isRedirect(source.code)) copyRedirect(source, message, addresses);
  copyBody(source, message);
}

/** The body and end-to-end headers of a JSIP message, in SIP's form. */
export function contentOf(message: Message, method: string, addresses: Addresses): Content {
  const code = message.Type === 'RESPONSE' ? message.Code : 0;
  let lines = '';
  for (const key in message) {
    const value = message[key];
    const name = value == null ? undefined : nameOf(key, code);
    // The user agent writes `Allow` itself.
    if (name === undefined || name === 'Allow') continue;
    for (const each of Array.isArray(value) ? (value as unknown[]) : [value]) {
      let text = typeof each === 'string' ? each : JSON.stringify(each);
      if (name === 'Reason' && !/^[\w.]+\s*;\s*(cause|text)\s*=/i.test(text)) text = reasonOf(code || 200, text);
      if (name === IDENTITY) lines += header(name, identityToSip(text, message[SipField.assertedIdentity], addresses));
      else lines += header(name, name === 'Refer-To' ? referToOf(text, addresses) : toBytes(text));
    }
  }
  const hasExpiry = message.Expire != null && message.Expires == null && method !== 'INVITE' && method !== 'UPDATE';
  if (hasExpiry) lines += header('Expires', Math.min(Math.ceil(message.Expire as number), 2 ** 32 - 1));
  const { type, body = '' } = bodyOf(message) ?? {};
  return { lines: type === undefined ? lines : lines + header('Content-Type', type), body };
}

/** Whether a header of a JSIP message lists the token. */
export function listed(value: unknown, token: string): boolean {
  return typeof value === 'string' && value.split(',').some((each) => each.trim().toLowerCase() === token);
}

const isRedirect = (code: number): boolean => (code >= 300 && code < 400) || code === 485;

function nameOf(key: string, code: number): string | undefined {
  if (JSIP_RESERVED.has(key)) return undefined;
  if (key.startsWith(ESCAPED) && JSIP_RESERVED.has(key.slice(ESCAPED.length))) return key.slice(ESCAPED.length);
  const name = headerName(key);
  const passes = name === 'Contact' ? isRedirect(code) : name !== undefined && !HOP_BY_HOP.has(name);
  return passes ? name : undefined;
}

function identityToJsip(bytes: Bytes, addresses: Addresses): string {
  const each = (value: Bytes): string => addresses.identityToJsip(readAddress(value)?.uri ?? value);
  return splitAt(bytes, ',').map(each).join(', ');
}

/** The identity goes on as it was `written`, with its names and parameters, unless a plugin has changed it. */
function identityToSip(text: string, written: unknown, addresses: Addresses): Bytes {
  if (typeof written === 'string' && identityToJsip(toBytes(written), addresses) === text) return toBytes(written);
  return splitAt(text, ',')
    .map((value) => addresses.partyToSip(value, undefined))
    .join(', ');
}
