/** The one way in which the host and plugins decide whether two texts name the same party. */

export interface NormalAddress {
  /** With no escapes, parameters or visual separators. A global number begins with `+`. */
  user: string;
  /** In lower case, with no port. */
  domain: string;
  /** Equal for two addresses of one party: `user@domain`, or a global number alone, since that is the same everywhere. */
  key: string;
}

const MAX_LENGTH = 2048;
const PLAIN = /^([a-z][\w.+-]*)@([a-z\d.-]+)$/;
const HOST = /^(\[[\da-f:.]+\]|[^\s:@[\],<>/]+)(?::\d{1,5})?$/i;
/** RFC 3966 §5.1.1 has these separators. People also write spaces. */
const SEPARATORS = /[-.() ]/g;
const NUMBER = /^\+?[\d*#]+$/;
/** The characters that the user part of a JSIP URI cannot hold. They stay escaped. */
const SPECIAL = /[\s\p{Cc}@;,<>%"]/gu;
/** Italy, the Vatican and San Marino keep the 0 of a national number after their country code. */
const KEEPS_ZERO = /^\+(39|378|379)/;

export const escapeUser = (user: string): string => user.replace(SPECIAL, encodeURIComponent);

/**
 * Reads a SIP, `tel:` or JSIP URI, with or without a display name, or a bare number or name. An address that names no
 * domain is in `homeDomain`. Returns `undefined` for text that names no user.
 */
export function readParty(text: string, homeDomain: string): NormalAddress | undefined {
  const [key, plainUser = '', plainDomain = ''] = PLAIN.exec(text) ?? [];
  if (key !== undefined) return { user: plainUser, domain: plainDomain, key };
  if (text.length > MAX_LENGTH) return undefined;
  const uri = (/<([^<>]*)>[^<>]*$/.exec(text)?.[1] ?? text).trim();
  const [, scheme = '', rest = ''] = /^(?:(sips?|tel):)?(.*)$/is.exec(uri) ?? [];
  const at = scheme.toLowerCase() === 'tel' ? -1 : rest.indexOf('@');
  if (at < 0 && /^sip/i.test(scheme)) return undefined;
  const [host = '', ...uriParams] =
    at < 0
      ? [homeDomain]
      : rest
          .slice(at + 1)
          .replace(/\?.*/s, '')
          .split(';');
  const domain = HOST.exec(host)?.[1]?.toLowerCase();
  const user = normalUser(at < 0 ? rest : rest.slice(0, at), uriParams);
  const isNumber = user !== undefined && NUMBER.test(user);
  if (!user || !domain || (at < 0 && !isNumber && (scheme !== '' || /^\+|[\s:/%]/.test(user)))) return undefined;
  return { user, domain, key: isNumber && user.startsWith('+') ? user : `${user}@${domain}` };
}

/** The user part of a URI, without its parameters, such as `npdi` or `rn`. `phone-context` completes a local number. */
export function normalUser(written: string, uriParams: string[] = []): string | undefined {
  const [name = '', ...params] = unescaped(written).split(';');
  const digits = name.replace(SEPARATORS, '');
  if (!NUMBER.test(digits)) return / /.test(written) ? undefined : escapeUser(name);
  const context = [...params, ...uriParams.map(unescaped)].find((param) => /^phone-context=\+/i.test(param));
  const prefix = context?.slice('phone-context='.length).replace(SEPARATORS, '');
  if (prefix === undefined || !/^\+\d+$/.test(prefix) || !/^\d+$/.test(digits)) return digits;
  return digits.startsWith('00')
    ? `+${digits.slice(2)}`
    : prefix + (KEEPS_ZERO.test(prefix) ? digits : digits.replace(/^0/, ''));
}

/** An escape that is not UTF-8 stays as it is. */
function unescaped(text: string): string {
  return text.replace(/(?:%[\da-f]{2})+/gi, (escapes) => {
    try {
      return decodeURIComponent(escapes);
    } catch {
      return escapes;
    }
  });
}

export const isNumber = (user: string): boolean => NUMBER.test(user);

/** Whether a `From` withholds the caller (RFC 3323 §4.1.1.3). */
export const isAnonymous = (from: string): boolean => /(^|[<:])anonymous@|@anonymous\.invalid\b/i.test(from);
