import { METHODS } from '../../../../sandbox/contract/protocol/message.ts';
import { listed } from '../mapping/headers.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { SipRefusal } from '../transaction/incoming-request.ts';

export const ALLOW = header('Allow', METHODS.join(', '));
export const SUPPORTED = header('Supported', '100rel, timer, replaces, norefersub');

/** The methods that the host serves whatever the far party can do. An UPDATE can go on as a re-INVITE. */
const OWN_METHODS = ['INVITE', 'ACK', 'BYE', 'CANCEL', 'UPDATE', 'PRACK', 'REFER'];

/** The `Allow` line of a leg, from the far party's. A method that is only relayed needs that party to take it. */
export function allowFor(theirs: unknown): Bytes {
  if (typeof theirs !== 'string') return ALLOW;
  const isCarried = (method: string): boolean => OWN_METHODS.includes(method) || listed(theirs, method.toLowerCase());
  return header('Allow', METHODS.filter(isCarried).join(', '));
}

/** The SIP methods that JSIP does not carry. */
const UNCARRIED = ['PUBLISH'];
const EXTENSIONS = ['100rel', 'timer', 'path', 'replaces', 'norefersub'];

/** RFC 3261 §8.2.1 and §8.2.2.3 */
export function checkSupported({ method, headers }: SipMessage): SipRefusal | undefined {
  if (!(METHODS as readonly string[]).includes(method))
    return { code: UNCARRIED.includes(method) ? 405 : 501, lines: ALLOW };
  if (method === 'ACK' || method === 'CANCEL') return undefined;
  const unknown = headers.list('Require').filter((tag) => !EXTENSIONS.includes(tag.toLowerCase()));
  return unknown.length > 0 ? { code: 420, lines: header('Unsupported', unknown.join(', ')) } : undefined;
}

const WITHOUT_100REL = SUPPORTED.replace('100rel, ', '');
const MAX_FURTHER_TAGS = 16;

/** The `Supported` of an INVITE of ours. `further` has option tags that a plugin answers for. */
export function supportedFor(takesReliable: boolean, further: unknown): Bytes {
  const own = takesReliable ? SUPPORTED : WITHOUT_100REL;
  if (typeof further !== 'string') return own;
  const known = SUPPORTED.split(/[\s,]+/);
  const tags = further.split(/[\s,]+/).filter((tag) => /^[\w.+-]{1,64}$/.test(tag) && !known.includes(tag));
  return `${[own.trimEnd(), ...tags.slice(0, MAX_FURTHER_TAGS)].join(', ')}\r\n`;
}
