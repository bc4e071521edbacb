/** `fetch`, without streams, forms or `Request`. The host makes the request, and decides whether it may be made. */
import type { FetchRequest, FetchResult, Payload } from '../../contract/boundary/services.ts';
import { runtime } from '../runtime/current-runtime.ts';
import type { AbortSignal } from './abort.ts';
import { Body, payloadOf } from './body.ts';
import { Headers, type HeadersInit } from './headers.ts';

interface RequestInit {
  method?: string;
  headers?: HeadersInit;
  body?: unknown;
  redirect?: FetchRequest['redirect'];
  signal?: AbortSignal | null;
}

class Response extends Body {
  readonly url: string;
  readonly redirected: boolean;
  readonly status: number;
  readonly statusText: string;
  readonly ok: boolean;
  readonly headers: Headers;

  constructor({ url, redirected, status, statusText, headers, body }: FetchResult) {
    super(body);
    this.url = url;
    this.redirected = redirected;
    this.status = status;
    this.statusText = statusText;
    this.ok = status >= 200 && status < 300;
    this.headers = new Headers(headers);
  }

  clone(): this {
    return this;
  }
}

export async function fetch(url: unknown, init: RequestInit = {}): Promise<Response> {
  const { method = 'GET', redirect = 'follow', signal } = init;
  const headers = new Headers(init.headers);
  const { body, type } = encode(init.body);
  if (type && !headers.has('content-type')) headers.set('content-type', type);
  const call = { url: String(url), method: method.toUpperCase(), headers: [...headers], body, redirect };
  return new Response(await runtime().serviceRequests.make('fetch', call, signal));
}

function encode(body: unknown): { body: Payload | null; type?: string } {
  if (body === undefined || body === null) return { body: null };
  if (typeof body === 'string') return { body: { encoding: 'utf8', data: body }, type: 'text/plain;charset=UTF-8' };
  if (body instanceof ArrayBuffer || ArrayBuffer.isView(body)) return { body: payloadOf(body) };
  if (body instanceof URLSearchParams)
    return { body: { encoding: 'utf8', data: body.toString() }, type: 'application/x-www-form-urlencoded' };
  throw new TypeError('fetch: a body must be a string, bytes or URLSearchParams; for an object, use JSON.stringify');
}
