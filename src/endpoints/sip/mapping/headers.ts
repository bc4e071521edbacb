/** The headers that pass between a SIP message and a JSIP one. Those that steer the stack are the legs' to write. */
import type { Message } from '../../../../sandbox/contract/protocol/message.ts';
import { readAddress, splitAt } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { toBytes, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import { headerName, LISTS, words } from '../syntax/names.ts';
import { header, reasonOf, type Content } from '../syntax/write.ts';
import type { Addresses } from './addresses.ts';
import { bodyOf, copyBody } from './body.ts';

const set = (names: string): Set<string> => new Set(words(names));

/** They describe one hop, and pass in neither direction. */
const OF_THE_HOP =
  set(`Via From To Call-ID CSeq Contact Route Record-Route Path Max-Forwards Content-Length Content-Type
  Authorization Proxy-Authorization WWW-Authenticate Proxy-Authenticate Supported Require Proxy-Require Session-Expires
  Min-SE RSeq RAck`);

/** JSIP gives these a meaning. A SIP header of such a name is known with `SIP:` before it. */
const OF_JSIP = set(`Type Request-URI Code Desc DialogueID RelatedID Router Expire Body Fork From-Name __proto__`);
const ESCAPED = 'SIP:';

const NUMBERS = set('Expires Min-Expires Retry-After');
const IDENTITY = 'P-Asserted-Identity';

/** Adds a SIP message's body, and its headers that pass, to the JSIP message that stands for it. */
export function copyContent(source: SipMessage, message: Message, addresses: Addresses): void {
  const isSession = source.method === 'INVITE' || source.method === 'UPDATE';
  for (const [name, bytes] of source.headers.lines) {
    if (OF_THE_HOP.has(name) && !(name === 'Contact' && isRedirect(source.code))) continue;
    const key = OF_JSIP.has(name) ? ESCAPED + name : name === 'Expires' && !isSession ? 'Expire' : name;
    const text = name === IDENTITY ? identityToJsip(bytes, addresses) : toText(bytes);
    const known = Object.hasOwn(message, key) ? message[key] : undefined;
    if (NUMBERS.has(name) && /^\d{1,10}$/.test(text)) message[key] = Number(text);
    else if (key === 'Expire') continue;
    else if (known === undefined) message[key] = text;
    else if (typeof known === 'string' && LISTS.has(name)) message[key] = `${known}, ${text}`;
    else if (Array.isArray(known)) known.push(text);
    else message[key] = [known, text];
  }
  copyBody(source, message);
}

/** The body of a JSIP message, and its headers that pass. `withheld` names one that is not to. */
export function contentOf(message: Message, method: string, addresses: Addresses, withheld?: string): Content {
  const code = message.Type === 'RESPONSE' ? message.Code : 0;
  let lines = '';
  for (const key in message) {
    const value = message[key];
    const name = value == null ? undefined : nameOf(key, code);
    if (name === undefined || name === withheld) continue;
    for (const each of Array.isArray(value) ? (value as unknown[]) : [value]) {
      let text = typeof each === 'string' ? each : JSON.stringify(each);
      if (name === 'Reason' && !/^[\w.]+\s*;\s*(cause|text)\s*=/i.test(text)) text = reasonOf(code || 200, text);
      lines += header(name, name === IDENTITY ? identityToSip(text, addresses) : toBytes(text));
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
  if (OF_JSIP.has(key)) return undefined;
  if (key.startsWith(ESCAPED) && OF_JSIP.has(key.slice(ESCAPED.length))) return key.slice(ESCAPED.length);
  const name = headerName(key);
  const passes = name === 'Contact' ? isRedirect(code) : name !== undefined && !OF_THE_HOP.has(name);
  return passes ? name : undefined;
}

function identityToJsip(bytes: Bytes, addresses: Addresses): string {
  const each = (value: Bytes): string => addresses.partyToJsip(readAddress(value)?.uri ?? value);
  return splitAt(bytes, ',').map(each).join(', ');
}

function identityToSip(text: string, addresses: Addresses): Bytes {
  return splitAt(text, ',')
    .map((value) => addresses.partyToSip(value, undefined))
    .join(', ');
}
