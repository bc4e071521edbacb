import { METHODS } from '../../../../sandbox/contract/protocol/message.ts';
import type { SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { SipRefusal } from '../transaction/incoming-request.ts';

export const ALLOW = header('Allow', METHODS.join(', '));
export const SUPPORTED = header('Supported', '100rel, timer');

/** The SIP methods that JSIP does not carry. */
const UNCARRIED = ['REFER', 'PUBLISH'];
const EXTENSIONS = ['100rel', 'timer', 'path'];

/** RFC 3261 §8.2.1 and §8.2.2.3 */
export function checkSupported({ method, headers }: SipMessage): SipRefusal | undefined {
  if (!(METHODS as readonly string[]).includes(method))
    return { code: UNCARRIED.includes(method) ? 405 : 501, lines: ALLOW };
  if (method === 'ACK' || method === 'CANCEL') return undefined;
  const unknown = headers.list('Require').filter((tag) => !EXTENSIONS.includes(tag.toLowerCase()));
  return unknown.length > 0 ? { code: 420, lines: header('Unsupported', unknown.join(', ')) } : undefined;
}
