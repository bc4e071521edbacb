import type { Message } from '../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../sandbox/contract/protocol/sip-fields.ts';

const HEADER = 'P-Asserted-Identity';

/**
 * Replaces any identity that an authenticated client claims, in any letter case, with its userid (RFC 3325 §5). Returns
 * the message's new JSON, or `undefined` if that cannot be made by appending to `text`.
 */
export function assertIdentity(message: Message, text: string, userid: string): string | undefined {
  let wasClaimed = SipField.assertedIdentity in message || SipField.fromParams in message;
  if (wasClaimed)
    for (const name of [SipField.assertedIdentity, SipField.fromParams]) Reflect.deleteProperty(message, name);
  for (const name in message) {
    if (name.length !== HEADER.length || name.toLowerCase() !== HEADER.toLowerCase()) continue;
    Reflect.deleteProperty(message, name);
    wasClaimed = true;
  }
  message[HEADER] = userid;
  return wasClaimed ? undefined : `${text.slice(0, text.lastIndexOf('}'))},"${HEADER}":${JSON.stringify(userid)}}`;
}
