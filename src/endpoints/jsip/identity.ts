import type { Message } from '../../../sandbox/contract/protocol/message.ts';

const HEADER = 'P-Asserted-Identity';

/**
 * Puts an authenticated client's userid in the place of whatever identity it claims, in any letter case (RFC 3325 §5).
 * Returns the message's JSON, if `text` could be amended to stay that.
 */
export function assertIdentity(message: Message, text: string, userid: string): string | undefined {
  let wasClaimed = false;
  for (const name in message) {
    if (name.length !== HEADER.length || name.toLowerCase() !== HEADER.toLowerCase()) continue;
    Reflect.deleteProperty(message, name);
    wasClaimed = true;
  }
  message[HEADER] = userid;
  return wasClaimed ? undefined : `${text.slice(0, text.lastIndexOf('}'))},"${HEADER}":${JSON.stringify(userid)}}`;
}
