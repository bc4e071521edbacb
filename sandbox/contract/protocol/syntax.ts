/** What makes a JSON object a JSIP message. The same rules hold for clients and for plugins. */
import { METHODS } from './message.ts';

export const MAX_DIALOGUE_ID_LENGTH = 256;

/**
 * The deepest nesting of any message, whatever the configuration says. It is fixed because `JSON.stringify` recurses.
 */
export const MAX_JSON_DEPTH = 128;

const REQUEST_TYPES = new Set<unknown>(METHODS);

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isSequenceNumber(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) > 0;
}

export function isDialogueId(value: unknown): value is string {
  return typeof value === 'string' && value !== '' && value.length <= MAX_DIALOGUE_ID_LENGTH;
}

/** Names the first header that is wrong, and how. An optional header that is `null` counts as absent. */
export function syntaxFault(headers: Record<string, unknown>): string | undefined {
  const { Type, Code, RelatedID, Router, Expire } = headers;
  if (Type === 'RESPONSE') {
    if (typeof Code !== 'number' || !Number.isInteger(Code) || Code < 100 || Code > 699) {
      return 'Code must be an integer from 100 to 699';
    }
  } else if (!REQUEST_TYPES.has(Type)) {
    return 'Type must be a JSIP method or RESPONSE';
  } else if (typeof headers['Request-URI'] !== 'string') {
    return 'Request-URI must be a string';
  }
  if (typeof headers.From !== 'string') return 'From must be a string';
  if (typeof headers.To !== 'string') return 'To must be a string';
  if (!isSequenceNumber(headers.CSeq)) return 'CSeq must be a positive integer';
  if (RelatedID != null && !isSequenceNumber(RelatedID)) return 'RelatedID must be a positive integer';
  if (Router != null && typeof Router !== 'string') return 'Router must be one string of URIs separated by commas';
  if (Expire != null && !(typeof Expire === 'number' && Expire >= 0 && Expire < Infinity)) {
    return 'Expire must be a number of seconds, 0 or more';
  }
  return undefined;
}

/** The first header whose value nests arrays and objects more than `limit` deep. The message itself is level 1. */
export function tooDeepHeader(headers: Record<string, unknown>, limit: number): string | undefined {
  for (const name in headers) if (nestsBeyond(headers[name], limit - 1)) return name;
  return undefined;
}

function nestsBeyond(value: unknown, levels: number): boolean {
  if (typeof value !== 'object' || value === null) return false;
  return levels === 0 || Object.values(value).some((inner) => nestsBeyond(inner, levels - 1));
}
