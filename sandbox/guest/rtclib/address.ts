import { readParty, type NormalAddress } from '../../contract/protocol/address.ts';
import { realm } from './environment.ts';
import { isLocalHostname } from './sip.ts';

/**
 * Reads an address as the host's routing does: a SIP, `tel:` or JSIP URI, with or without a display name, or a bare number
 * or name. Two texts name the same party if their `key` is equal. Returns `undefined` for text that names no user.
 */
export function normaliseAddress(text: string): NormalAddress | undefined {
  const address = readParty(text, realm());
  return address && isLocalHostname(address.domain) ? readParty(`${address.user}@${realm()}`, realm()) : address;
}
