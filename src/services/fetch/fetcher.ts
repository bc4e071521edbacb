import { STATUS_CODES } from 'node:http';
import type { Readable } from 'node:stream';
import { z } from 'zod';
import type { FetchRequest, FetchResult } from '../../../sandbox/contract/boundary/services.ts';
import { abortable } from '../../base/abortable.ts';
import type { Clock } from '../../base/clock.ts';
import { Mutex } from '../../base/mutex.ts';
import { PerTenant } from '../../tenants/per-tenant.ts';
import { bytesOf, payload, payloadOf } from '../payload.ts';
import { buffersFull, checked, overLimit, ServiceError, type Principal, type Service } from '../service.ts';
import { codingsOf, decoded } from './content-coding.ts';
import type { HttpDispatcher, HttpResponse } from './egress.ts';

const MAX_REDIRECTS = 5;
const REDIRECTS = new Set([301, 302, 303, 307, 308]);
/** We write these headers ourselves, since they control routing and framing. */
const OURS = /^(host|connection|keep-alive|upgrade|expect|te|trailer|transfer-encoding|content-length)$/i;
/** These describe a body as it was sent, and would mislead once it has been decoded. */
const OF_CODED_BODY = /^content-(encoding|length)$/i;
const CREDENTIALS = /^((proxy-)?authorization|cookie)$/i;

export const fetchCall = z.object({
  url: z.string().max(8192, { error: 'must be at most 8192 characters long' }),
  method: z.string().regex(/^(?!CONNECT$|TRAC[EK]$)[A-Z]{1,20}$/, { error: 'is not one that a plugin may use' }),
  headers: z.array(z.tuple([z.string(), z.string().max(16_384, { error: 'must be at most 16 KiB each' })])).max(100, {
    error: 'must be at most 100',
  }),
  body: payload.nullable(),
  redirect: z.enum(['follow', 'manual', 'error'], { error: 'must be follow, manual or error' }),
}) satisfies z.ZodType<FetchRequest>;

interface Hop extends Omit<FetchRequest, 'url' | 'body'> {
  url: URL;
  body: Buffer | null;
}

/** `fetch` for plugins. It follows redirects itself, since each one has to be in the tenant's egress too. */
export class Fetcher implements Service {
  readonly #httpDispatcher: HttpDispatcher;
  readonly #clock: Clock;
  /** A tenant decodes one body at a time, since a decoder takes up to 16 MiB and a thread that the host shares. */
  readonly #decodings = new PerTenant(() => new Mutex());

  constructor(httpDispatcher: HttpDispatcher, clock: Clock) {
    this.#httpDispatcher = httpDispatcher;
    this.#clock = clock;
  }

  async perform(principal: Principal, call: unknown, aborted: AbortSignal): Promise<FetchResult> {
    const first = firstHop(principal, checked(fetchCall, call));
    const { fetchTime } = principal.limits;
    const overdue = new AbortController();
    const timer = this.#clock.after(fetchTime, () =>
      overdue.abort(new ServiceError('TimeoutError', `no answer in ${fetchTime} ms (limits.fetchTime)`, 'fetchTime')),
    );
    const signal = AbortSignal.any([aborted, overdue.signal]);
    try {
      return await abortable(this.#follow(principal, first, signal), signal);
    } catch (error) {
      if (error instanceof ServiceError) throw error;
      // Only the error's code is given, since its message may hold addresses of the operator's network.
      const { code, name } = error as NodeJS.ErrnoException;
      throw new ServiceError('TypeError', `the request to ${first.url.origin} failed: ${code ?? name}`);
    } finally {
      timer.cancel();
    }
  }

  async #follow(principal: Principal, first: Hop, signal: AbortSignal): Promise<FetchResult> {
    for (let hop = first, redirects = 0; ; redirects++) {
      const { url, method, body, redirect } = hop;
      const response = await this.#httpDispatcher.dispatcher(principal.tenant, url).request({
        origin: url.origin,
        path: url.pathname + url.search,
        method,
        headers: hop.headers.flat(),
        body,
        signal,
      });
      const { statusCode: status, headers } = response;
      if (!REDIRECTS.has(status) || typeof headers.location !== 'string' || redirect === 'manual') {
        return {
          url: url.href,
          redirected: redirects > 0,
          status,
          statusText: STATUS_CODES[status] ?? '',
          ...(await this.#content(principal, response, signal)),
        };
      }
      response.body.on('error', () => undefined).destroy();
      if (redirect === 'error') throw new ServiceError('TypeError', `${url.origin} answered with a redirect`);
      if (redirects === MAX_REDIRECTS) throw new ServiceError('TypeError', `more than ${MAX_REDIRECTS} redirects`);
      hop = nextHop(hop, status, headers.location);
    }
  }

  async #content(
    principal: Principal,
    response: HttpResponse,
    signal: AbortSignal,
  ): Promise<Pick<FetchResult, 'headers' | 'body'>> {
    const sent = await readBody(principal, response.body);
    const codings = sent.length === 0 ? [] : codingsOf(response.headers['content-encoding']);
    const body = codings.length === 0 ? sent : await this.#decode(principal, sent, codings, signal);
    const headers = Object.entries(response.headers)
      .filter(([name]) => codings.length === 0 || !OF_CODED_BODY.test(name))
      .flatMap(([name, values = []]) =>
        [values].flat().map((value): [string, string] => [name, value.replace(/[^\t -~\x80-\xff]/g, '?')]),
      );
    return { headers, body: payloadOf(body) };
  }

  #decode(principal: Principal, sent: Buffer, codings: string[], signal: AbortSignal): Promise<Buffer> {
    const { quota } = principal.tenant;
    const decode = async (): Promise<Buffer> => {
      let body = sent;
      for (const coding of codings) {
        signal.throwIfAborted();
        body = await readBody(principal, decoded(coding, body)).catch((error: unknown) => {
          throw error instanceof ServiceError
            ? error
            : new ServiceError('TypeError', `the response is not valid ${coding}`);
        });
      }
      return body;
    };
    quota.bytes += sent.length;
    return this.#decodings
      .of(principal.tenant)
      .run(decode)
      .finally(() => (quota.bytes -= sent.length));
  }
}

function urlOf(text: string, base?: URL): URL {
  const url = URL.parse(text, base?.href);
  if (!url) throw new ServiceError('TypeError', `${base ? 'a redirect' : 'the address'} is not an absolute URL`);
  if (url.username || url.password)
    throw new ServiceError('TypeError', 'a URL may not hold a user or password; use an Authorization header');
  return url;
}

function firstHop(principal: Principal, call: FetchRequest): Hop {
  const body = call.body && bytesOf(call.body);
  if (body && /^(GET|HEAD)$/.test(call.method)) throw new ServiceError('TypeError', `${call.method} takes no body`);
  if (body && body.length > principal.limits.fetchSize) throw overLimit(principal, 'fetchSize', 'bytes in a request');
  return { ...call, url: urlOf(call.url), body, headers: call.headers.filter(([name]) => !OURS.test(name)) };
}

/** Fetch Standard §4.4 */
function nextHop(hop: Hop, status: number, location: string): Hop {
  const url = urlOf(location, hop.url);
  const becomesGet = status === 303 ? hop.method !== 'HEAD' : status <= 302 && hop.method === 'POST';
  const headers = hop.headers.filter(
    ([name]) => !(url.origin !== hop.url.origin && CREDENTIALS.test(name)) && !(becomesGet && /^content-/i.test(name)),
  );
  return { ...hop, url, headers, ...(becomesGet && { method: 'GET', body: null }) };
}

async function readBody(principal: Principal, body: Readable): Promise<Buffer> {
  const { tenant, limits } = principal;
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of body as AsyncIterable<Buffer>) {
      chunks.push(chunk);
      size += chunk.length;
      tenant.quota.bytes += chunk.length;
      if (size > limits.fetchSize) throw overLimit(principal, 'fetchSize', 'bytes in a response');
      if (tenant.quota.requestRefusal()) throw buffersFull();
    }
    return Buffer.concat(chunks);
  } finally {
    tenant.quota.bytes -= size;
  }
}
