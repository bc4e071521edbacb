/** The content codings of a response (RFC 9110 §8.4). */
import type { Readable, Transform } from 'node:stream';
import { createBrotliDecompress, createGunzip, createInflate, createInflateRaw } from 'node:zlib';
import { ServiceError } from '../service.ts';

const MAX_CODINGS = 3;
const ZLIB_DEFLATE = 8;

const DECODERS = new Map<string, (bytes: Buffer) => Transform>([
  ['gzip', () => createGunzip()],
  ['x-gzip', () => createGunzip()],
  // Some servers leave out the zlib header, which `deflate` is defined to have.
  ['deflate', ([first = 0]) => (first % 16 === ZLIB_DEFLATE ? createInflate() : createInflateRaw())],
  ['br', () => createBrotliDecompress()],
]);

/** The codings in the order in which to undo them. There are none if one is unknown: the body then stays as it is. */
export function codingsOf(header: string | string[] = []): string[] {
  const listed = [header].flat().join().toLowerCase().split(',');
  const codings = listed.map((coding) => coding.trim()).filter((coding) => coding !== '' && coding !== 'identity');
  if (!codings.every((coding) => DECODERS.has(coding))) return [];
  if (codings.length > MAX_CODINGS)
    throw new ServiceError('TypeError', `the response has more than ${MAX_CODINGS} content codings`);
  return codings.reverse();
}

/** Node's thread pool decodes only as fast as the result is read, so a small body cannot fill the memory unnoticed. */
export function decoded(coding: string, bytes: Buffer): Readable {
  return (DECODERS.get(coding) as (bytes: Buffer) => Transform)(bytes).end(bytes);
}
