/** How a caller is presented to a carrier, which takes only numbers, and may want the account in `From`. */
import { isAnonymous, readParty } from '../../../../sandbox/contract/protocol/address.ts';
import type { Message } from '../../../../sandbox/contract/protocol/message.ts';
import { splitAt } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { TrunkConfig } from '../../../config/sip.ts';

/** An extension is not a number that anybody outside could call. */
const PUBLIC_NUMBER = /^(\+\d+|\d{7,})$/;

export function presented<Sent extends Message>(message: Sent, trunk: TrunkConfig, realm: string): Sent {
  const { callerId, fromUser, fromDomain } = trunk;
  if (message.Type === 'RESPONSE' || (callerId ?? fromUser ?? fromDomain) === undefined) return message;
  const { From, Diversion, 'P-Asserted-Identity': header } = message;
  const asserted = typeof header === 'string' ? splitAt(header, ',') : [];
  const userOf = (party: string): string => readParty(party, realm)?.user ?? '';
  const hasNumber = (party: string): boolean => PUBLIC_NUMBER.test(userOf(party));
  const at = (user: string): string => `${user}@${fromDomain ?? realm}`;

  const isKept = hasNumber(From) || isAnonymous(From);
  const user = fromUser ?? (isKept ? undefined : callerId) ?? (fromDomain && !isAnonymous(From) ? userOf(From) : '');
  // Without an asserted identity, the number in `From` is all that names the caller.
  const number = asserted.length === 0 && hasNumber(From) ? userOf(From) : callerId;
  const identity = asserted.some(hasNumber) || number === undefined ? header : at(number);
  // A carrier lets a forwarded call keep its caller's number only if `Diversion` has a number of the account's.
  const diverter = (entry: string): string =>
    callerId === undefined || hasNumber(entry) ? entry : entry.replace(/^.*>/, `<sip:${at(callerId)}>`);
  const diversion = typeof Diversion === 'string' && { Diversion: splitAt(Diversion, ',').map(diverter).join(', ') };
  return { ...message, ...diversion, From: user ? at(user) : From, 'P-Asserted-Identity': identity };
}
