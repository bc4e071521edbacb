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

/** Who is calling. The operator's own systems are told the identity of a caller whose `From` withholds it. */
export function callerOf(invite: Jsip | undefined): { uri: string; name: string } {
  const from = participantOf(invite?.from ?? '');
  const [asserted] = valuesOf(invite?.getString('P-Asserted-Identity'));
  const { user = '', domain } = (asserted !== undefined && normaliseAddress(from.uri)) || {};
  return asserted && (user.toLowerCase() === 'anonymous' || domain === 'anonymous.invalid')
    ? participantOf(asserted)
    : from;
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
