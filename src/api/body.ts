import type { FastifyRequest } from 'fastify';
import { ApiError } from './api-error.ts';

/**
 * Reads a request's body, or resolves to `undefined` if it exceeds `maxBytes`. A body is read only once its route, and
 * so its limit, is known.
 */
export async function readBody({ raw, headers }: FastifyRequest, maxBytes: number): Promise<Buffer | undefined> {
  if (Number(headers['content-length']) > maxBytes) return undefined;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of raw.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > maxBytes) break;
      chunks.push(chunk);
    }
  } catch {
    throw new ApiError(400, 'the request broke off');
  }
  // Discard the rest of the body, so that a caller who is still sending can read the answer.
  raw.resume();
  return size > maxBytes ? undefined : Buffer.concat(chunks);
}
