/** A party who asks for privacy is named only to those whom the host trusts (RFC 3323, RFC 3325). */
import { isAnonymous } from '../../sandbox/contract/protocol/address.ts';
import type { Message } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';

const ANONYMOUS = 'anonymous@anonymous.invalid';
const ASKS = /(^|[;,\s])(id|user|header)($|[;,\s])/i;

/** The headers that say who a party is, or where. `y` and `b` are the short forms of `Identity` and `Referred-By`. */
const IDENTIFYING = new Set(
  `P-Asserted-Identity P-Preferred-Identity Remote-Party-ID Identity y Identity-Info P-Served-User P-Charge-Info
  P-Charging-Vector P-Access-Network-Info P-Visited-Network-ID Geolocation Referred-By b Reply-To In-Reply-To Call-Info
  Organization From-Name ${SipField.fromParams} ${SipField.assertedIdentity}`
    .toLowerCase()
    .split(/\s+/),
);

const privacyOf = (message: Message): unknown => message.Privacy ?? message.privacy;

function isMarked(message: Message): boolean {
  const privacy = privacyOf(message);
  return (
    privacy != null &&
    ASKS.test(
      [privacy]
        .flat()
        .filter((each) => typeof each === 'string')
        .join(),
    )
  );
}

/** In a dialogue's first request an anonymous `From` asks too, unless `Privacy` says `none`. */
export function asksForPrivacy(message: Message, isFirst: boolean): boolean {
  if (isMarked(message)) return true;
  if (!isFirst || privacyOf(message) === 'none') return false;
  const { From, 'Remote-Party-ID': remoteParty } = message;
  return isAnonymous(From) || (typeof remoteParty === 'string' && /;\s*privacy\s*=\s*"?(full|uri)/i.test(remoteParty));
}

/** Adds `id` to the message's `Privacy`, so that every copy of it asks too. Returns whether the message has changed. */
export function markPrivate(message: Message): boolean {
  if (isMarked(message)) return false;
  const { Privacy } = message;
  message.Privacy =
    typeof Privacy === 'string' && /\w/.test(Privacy) && !/none/i.test(Privacy) ? `${Privacy};id` : 'id';
  return true;
}

/** The message as a peer who is not trusted may have it. */
export function withheld<Sent extends Message>(message: Sent): Sent {
  if (!isMarked(message)) return message;
  const kept = Object.entries(message).filter(([name]) => !IDENTIFYING.has(name.toLowerCase()));
  const copy = Object.fromEntries(kept) as Sent;
  return message.Type === 'RESPONSE' ? copy : Object.assign(copy, { From: ANONYMOUS, 'From-Name': 'Anonymous' });
}
