import { normaliseAddress, parseJsipUri, type Jsip } from 'slphost/rtclib';

/** Takes apart a `From` or `To`, which is `"Name" <uri>;parameters` or a URI alone. */
export function participantOf(header: string): { uri: string; name: string } {
  const [open, close] = [header.lastIndexOf('<'), header.lastIndexOf('>')];
  if (open < 0 || close < open) return { uri: header.replace(/;tag=.*/is, '').trim(), name: '' };
  const name = header.slice(0, open).trim();
  return {
    uri: header.slice(open + 1, close),
    name: /^".*"$/s.test(name) ? name.slice(1, -1).replace(/\\(.)/gs, '$1') : name,
  };
}

/** Who is calling. The host vouches for the asserted identity, whereas `From` is the caller's own word. */
export function callerOf(invite: Jsip | undefined): string {
  const [asserted] = valuesOf(invite?.getString('P-Asserted-Identity'));
  return participantOf(asserted ?? invite?.from ?? '').uri;
}

/** The address without its parameters, but for those that are a part of its number. */
export function withoutParameters(address: string): string {
  const user = /phone-context=|;[^@]*%/i.test(address) ? normaliseAddress(address)?.user : undefined;
  return user?.startsWith('+') ? `tel:${user}` : address.replace(/;[^@]*$/, '');
}

/** A global number as `tel:`, and any other party as a SIP URI. Each has one spelling, so that no other gets round barring. */
export function asUri(party: string): string {
  const { user, domain } = normaliseAddress(party) ?? {};
  if (user === undefined) return /^(sips?|tel):/i.test(party) ? party : `sip:${party}`;
  return /^\+\d+$/.test(user) || /^tel:/i.test(party) ? `tel:${user}` : `sip:${user}@${domain}`;
}

/** The values of a header that is a list. A comma in quotes or in angle brackets separates nothing. */
export const valuesOf = (header = ''): string[] => header.match(/(?:"(?:[^"\\]|\\.?)*"?|<[^>]*>?|[^,"<])+/gs) ?? [];

/** Whether it is a sip, sips or tel URI, or a JSIP user. */
export function isRoutable(address: string): boolean {
  try {
    const { prefix, user } = parseJsipUri(address);
    return user !== '' && /^(|sips?|tel)$/i.test(prefix);
  } catch {
    return false;
  }
}
