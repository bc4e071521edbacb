/** Converts bodies between SIP, where they are bytes, and JSIP, where they are JSON. */
import { isUtf8 } from 'node:buffer';
import { hasBody, type Message } from '../../../../sandbox/contract/protocol/message.ts';
import { isObject } from '../../../../sandbox/contract/protocol/syntax.ts';
import { toBytes, toText, type Bytes, type SipMessage } from '../syntax/message.ts';

const SDP = 'application/sdp';
const TEXT = 'text/plain;charset=UTF-8';
const JSON_TYPE = 'application/json';

export function copyBody({ headers, body }: SipMessage, message: Message): void {
  const type = headers.get('Content-Type');
  if (body === '') return;
  if (type !== undefined) message['Content-Type'] = /^application\/sdp\s*(;|$)/i.test(type) ? 'sdp' : toText(type);
  const text = toText(body);
  const bytes = text === body ? undefined : Buffer.from(body, 'latin1');
  message.Body = !bytes || isUtf8(bytes) ? text : { base64: bytes.toString('base64') };
}

export function bodyOf(message: Message): { type: Bytes; body: Bytes } | undefined {
  if (!hasBody(message)) return undefined;
  const { Body, 'Content-Type': named } = message;
  const type = typeof named === 'string' && named.includes('/') ? toBytes(named) : undefined;
  if (typeof Body === 'string') {
    const isSdp = named === 'sdp' || (named == null && /^v=0\r?\n/.test(Body));
    return { type: type ?? (isSdp ? SDP : TEXT), body: toBytes(Body) };
  }
  if (isObject(Body) && typeof Body.base64 === 'string' && type && !type.includes('json'))
    return { type, body: Buffer.from(Body.base64, 'base64').toString('latin1') };
  return { type: type ?? JSON_TYPE, body: toBytes(JSON.stringify(Body)) };
}
