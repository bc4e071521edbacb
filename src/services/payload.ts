import { isUtf8 } from 'node:buffer';
import { z } from 'zod';
import type { Payload } from '../../sandbox/contract/boundary/services.ts';

export const payload = z.object({ encoding: z.enum(['utf8', 'latin1']), data: z.string() });

export function payloadOf(bytes: Buffer): Payload {
  const encoding = isUtf8(bytes) ? 'utf8' : 'latin1';
  return { encoding, data: bytes.toString(encoding) };
}

export function bytesOf({ data, encoding }: Payload): Buffer {
  return Buffer.from(data, encoding);
}
