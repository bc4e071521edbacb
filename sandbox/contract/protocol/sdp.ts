const ORIGIN = /^(o=\S+ \S+ )(\d{1,20})( .*)$/m;

/**
 * Gives the SDP `next` the `o=` line of `previous`, which is the last SDP sent to the same peer. Within one dialogue
 * the origin must stay the same, and its version must rise with each change (RFC 3264 §8).
 */
export function inSuccession(previous: unknown, next: unknown): unknown {
  if (typeof previous !== 'string' || typeof next !== 'string') return next;
  const [line, head, version = '0', tail] = ORIGIN.exec(previous) ?? [];
  if (line === undefined) return next;
  const same = next.replace(ORIGIN, () => line);
  return same === previous ? same : next.replace(ORIGIN, () => `${head}${String(BigInt(version) + 1n)}${tail}`);
}

export const withoutOrigin = (description: string): string => description.replace(ORIGIN, '');

/** Whether the body of this method's request, or of its response, is an offer or an answer. */
export const carriesOffers = (method: string): boolean =>
  method === 'INVITE' || method === 'ACK' || method === 'UPDATE' || method === 'PRACK';
