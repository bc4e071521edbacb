/** Takes credentials out of what is traced. It goes by their usual names, so it guards against accidents only. */

export const HIDDEN = '[hidden]';

/** Of one text, or one string in a message. */
const MAX_LENGTH = 16 * 1024;

const NAMES = 'authoriz|authentication-info|passw|secret|token|api[-_]?key|cookie|credential|signature';
const SECRET_NAME = new RegExp(NAMES, 'i');

/** Each keeps its first group. The counts are bounded, so that the time is linear. */
const PATTERNS = [
  new RegExp(`^([\\w-]{0,40}(?:${NAMES})[\\w-]{0,40}[ \\t]{0,8}:[ \\t]?).*(?:\\r?\\n[ \\t].*)*`, 'gim'),
  new RegExp(`((?:${NAMES})[\\w-]{0,40}"\\s{0,8}:\\s{0,8}")(?:[^"\\\\]|\\\\.)*`, 'gi'),
  new RegExp(`((?:${NAMES}|relid|\\bkey)[\\w-]{0,40}=)[^\\s&;,>"]+`, 'gi'),
  // The keys of SDES and ICE (RFC 4568, RFC 8839), and passwords in URLs.
  /(inline:|a=ice-pwd:|^k=)[^\s"|]+/gm,
  /(\b(?:https?:\/\/|sips?:)[^\s:@/]{1,64}:)[^\s@/>]{1,128}(?=@)/g,
];

/** `hide` takes out the secrets that the plugin has been granted. */
export type Hide = (text: string) => string;

export function redactText(text: string, hide: Hide): string {
  // With a margin, so that no secret is cut before it has been recognised.
  const clean = PATTERNS.reduce(
    (rest, pattern) => rest.replace(pattern, `$1${HIDDEN}`),
    hide(text.slice(0, 2 * MAX_LENGTH)),
  );
  return text.length > MAX_LENGTH ? `${clean.slice(0, MAX_LENGTH)}… (${text.length} characters in all)` : clean;
}

/** The result is JSON. What comes after 32 KiB of it is left out. */
export function redactJson(value: object, hide: Hide): string {
  let room = 2 * MAX_LENGTH;
  return JSON.stringify(value, (name, inner: unknown) => {
    if (room < 0) return undefined;
    if (SECRET_NAME.test(name)) return HIDDEN;
    const kept = typeof inner === 'string' ? redactText(inner, hide) : inner;
    room -= name.length + (typeof kept === 'string' ? kept.length : 0) + 8;
    return Array.isArray(kept) && kept.length > 1000 ? `(${kept.length} items)` : kept;
  });
}
