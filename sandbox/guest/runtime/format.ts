/** Turns a plugin's values into text for the log. */
import { GUEST_SCRIPT_NAME, MAX_LOG_TEXT } from '../../contract/boundary/turn.ts';

const VERB = /%(?:%|[+#]?(?:\.(\d{1,2}))?([sdifxXjqoOvt]))/g;

/** printf as `console` and Go know it. Values beyond the last verb are appended. */
export function format(first: unknown, values: unknown[]): string {
  let next = 0;
  const head =
    typeof first !== 'string' || values.length === 0
      ? show(first)
      : first.replace(VERB, (whole, precision: string | undefined, verb: string | undefined) => {
          if (verb === undefined) return '%';
          return next < values.length ? convert(verb, precision, values[next++]) : whole;
        });
  return clip([head, ...values.slice(next).map(show)].join(' '));
}

function convert(verb: string, precision: string | undefined, value: unknown): string {
  if (verb === 'j' || verb === 'q') return json(value);
  if (typeof value !== 'number' && typeof value !== 'bigint') return show(value);
  if (verb === 'i' && typeof value === 'number') return String(Math.trunc(value));
  if (verb === 'f' && precision !== undefined) return Number(value).toFixed(Number(precision));
  if (verb === 'x') return value.toString(16);
  if (verb === 'X') return value.toString(16).toUpperCase();
  return String(value);
}

function show(value: unknown): string {
  if (value instanceof Error) return describe(value).stack;
  if (typeof value === 'function') return `[function ${value.name}]`;
  return typeof value === 'object' && value !== null && !(value instanceof RegExp) ? json(value) : String(value);
}

function json(value: unknown): string {
  const ancestors: unknown[] = [];
  function replace(this: unknown, _key: string, inner: unknown): unknown {
    if (typeof inner === 'bigint') return String(inner);
    if (typeof inner !== 'object' || inner === null) return inner;
    if (inner instanceof Error) return String(inner);
    ancestors.length = ancestors.lastIndexOf(this) + 1;
    if (ancestors.includes(inner)) return '[circular]';
    const shown = inner instanceof Map || inner instanceof Set ? [...inner] : inner;
    ancestors.push(inner, shown);
    return shown;
  }
  return JSON.stringify(value, replace) || String(value);
}

/** Describes a thrown value. A plugin can throw anything, even a value that throws when it is inspected. */
export function describe(error: unknown): { message: string; stack: string } {
  try {
    if (!(error instanceof Error)) return { message: clip(`thrown: ${show(error)}`), stack: '' };
    const lines = (typeof error.stack === 'string' ? error.stack : String(error)).split('\n');
    return { message: clip(String(error)), stack: clip(lines.filter(isAuthors).join('\n')) };
  } catch {
    return { message: 'a value that cannot be shown was thrown', stack: '' };
  }
}

function isAuthors(line: string): boolean {
  return !line.startsWith('    at ') || !(line.includes(GUEST_SCRIPT_NAME) || line.endsWith('(<anonymous>)'));
}

function clip(text: string): string {
  return text.length > MAX_LOG_TEXT ? `${text.slice(0, MAX_LOG_TEXT - 1)}…` : text;
}
