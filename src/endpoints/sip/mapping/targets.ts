/** The addresses that a peer asks the host to call: `Refer-To`, and the `Contact` of a redirection. */
import type { Message } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import { readAddress, readSipUri, writeSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { toBytes, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import type { Addresses } from './addresses.ts';

/** A URI of another scheme is no address that can be called, and gives `undefined`. */
function toJsip(uri: Bytes, addresses: Addresses): string | undefined {
  const parts = readSipUri(uri);
  return parts && addresses.toJsip(parts);
}

/** `Replaces`, which SIP escapes within the URI, becomes a header of its own. */
export function copyReferTo({ headers, cseq }: SipMessage, message: Message, addresses: Addresses): void {
  const [only, other] = headers.all('Refer-To');
  const uri = (other === undefined && readAddress(only ?? '')?.uri) || '';
  const replaces = /[?&]Replaces=([^&]+)/i.exec(uri)?.[1];
  message['Refer-To'] = toJsip(uri, addresses);
  message.Replaces =
    replaces && toText(replaces.replace(/%([\da-f]{2})/gi, (_, hex: string) => String.fromCharCode(parseInt(hex, 16))));
  message[SipField.referId] = cseq;
}

export const referToOf = (text: string, addresses: Addresses): Bytes =>
  toBytes(text.includes('<') ? text : `<${writeSipUri(addresses.toSip(text))}>`);

/** The contact with the highest `q`. */
export function copyRedirect({ headers }: SipMessage, message: Message, addresses: Addresses): void {
  const contacts = headers.list('Contact').flatMap((value) => readAddress(value) ?? []);
  const [best] = contacts.sort((a, b) => Number(b.params.q ?? 1) - Number(a.params.q ?? 1));
  message[SipField.redirect] = best && (toJsip(best.uri, addresses) ?? '');
}
