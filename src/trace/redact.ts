/** Removes credentials from traces. It recognises them by their usual names, so it guards against accidents only. */

const HIDDEN = '[hidden]';

/** The most characters kept of one text. Twice as many are searched, so no secret is cut before it is recognised. */
const MAX_LENGTH = 16 * 1024;
export const MAX_READ = 2 * MAX_LENGTH;
const MAX_NAME = 128;
const MAX_ITEMS = 1000;

const NAME =
  '(?:(?:authoriz|authentication-info|passw|secret|token|cookie|credential|signature)[\\w-]{0,40}|key|relid)';
const SECRET_NAME = new RegExp(`${NAME}$`, 'i');

/**
 * Each pattern keeps its first group and hides the rest. A name is looked for only before a `:` or `=`, which keeps the
 * search fast and linear.
 */
const PATTERNS = [
  new RegExp(`(:(?<=${NAME}[ \\t]{0,8}:)[ \\t]?).*(?:\\r?\\n[ \\t].*)*`, 'gi'),
  new RegExp(`(:(?<=${NAME}"\\s{0,8}:)\\s{0,8})(?:"(?:[^"\\\\]|\\\\.)*"?|[[{].*|\\w+)`, 'gi'),
  new RegExp(`(=(?<=${NAME}=))(?:"[^"]*"?|[^\\s&;,>"]+)`, 'gi'),
  // The keys of SDES and ICE (RFC 4568, RFC 8839), and passwords in URLs.
  /(inline:|a=ice-pwd:|^k=)[^\s"|]+/gm,
  /((?::\/\/|sips?:)[^\s:@/]{1,64}:)[^\s@/>]{1,128}(?=@)/g,
];

/** `hide` takes out the secrets that the plugin has been granted. */
export type Hide = (text: string) => string;

export function redactText(text: string, hide: Hide): string {
  const clean = PATTERNS.reduce((rest, pattern) => rest.replace(pattern, `$1${HIDDEN}`), hide(text.slice(0, MAX_READ)));
  return text.length > MAX_LENGTH ? `${clean.slice(0, MAX_LENGTH)}… (${text.length} characters in all)` : clean;
}

/** `read` is roughly how many characters were searched. Once it reaches {@link MAX_READ}, `…` replaces the rest. */
export function redactJson(value: object, hide: Hide): { json: string; read: number } {
  let read = 0;
  function copy(inner: unknown): unknown {
    read += 8 + (typeof inner === 'string' ? Math.min(inner.length, MAX_READ) : 0);
    if (typeof inner === 'string') return redactText(inner, hide);
    if (typeof inner !== 'object' || inner === null) return inner;
    const kept: [string, unknown][] = [];
    for (const name in inner) {
      if (read >= MAX_READ || kept.length >= MAX_ITEMS) {
        kept.push(['…', '…']);
        break;
      }
      const shown = hide(name.slice(0, MAX_NAME));
      read += 8 + shown.length;
      kept.push([shown, SECRET_NAME.test(shown) ? HIDDEN : copy((inner as Record<string, unknown>)[name])]);
    }
    return Array.isArray(inner) ? kept.map(([, item]) => item) : Object.fromEntries(kept);
  }
  return { json: JSON.stringify(copy(value)), read };
}
