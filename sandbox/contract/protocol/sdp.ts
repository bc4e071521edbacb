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

export const isSdp = (body: unknown): body is string => typeof body === 'string' && body.startsWith('v=0');

/** Whether two descriptions say the same about the media. Only their `o=` lines may differ. */
export const isSameMedia = (a: string, b: string): boolean => a === b || withoutOrigin(a) === withoutOrigin(b);

/** Whether `next` may follow `previous` in a dialogue as it is: it has the same origin, and a higher version. */
export function succeeds(previous: string, next: string): boolean {
  const [, head, version = '0', tail] = ORIGIN.exec(previous) ?? [];
  const [, nextHead, nextVersion = '0', nextTail] = ORIGIN.exec(next) ?? [];
  return head === nextHead && tail === nextTail && BigInt(nextVersion) > BigInt(version);
}
