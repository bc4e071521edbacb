import type { FastifyReply } from 'fastify';
import { ApiCode, type ApiAnswer } from '../../sandbox/contract/boundary/api.ts';

/** Headers that a plugin may not set, since they act on the API's whole origin or on the connection. */
const FORBIDDEN = new RegExp(
  `^(${[
    'set-cookie2?|set-login|clear-site-data|strict-transport-security|alt-svc|nel|report-to|reporting-endpoints',
    'content-security-policy.*|x-content-type-options|service-worker-allowed|access-control-allow-credentials',
    'refresh|link|www-authenticate|proxy-.*|x-accel-.*|x-sendfile',
    'connection|keep-alive|upgrade|trailer|transfer-encoding|content-length|content-encoding',
  ].join('|')})$`,
  'i',
);
const ACTIVE_TYPE = /html|svg|script|xsl|multipart|pdf|wasm|,/i;
const MAX_HEADERS = 50;
const MAX_HEADER_LENGTH = 4096;

/** Sends an answer so that a browser cannot run it. `complain` is called for each header that is left out. */
export function sendAnswer(
  reply: FastifyReply,
  { code, status, headers, text }: ApiAnswer,
  complain: (why: string) => void = () => undefined,
): FastifyReply {
  reply.code(status).type(`${code === ApiCode.text ? 'text/plain' : 'application/json'}; charset=utf-8`);
  if (headers.length > MAX_HEADERS) complain(`only ${MAX_HEADERS} headers are sent`);
  for (const [name, value] of headers.slice(0, MAX_HEADERS)) {
    const fault = faultOf(name, value);
    if (fault) complain(`the header ${JSON.stringify(name.slice(0, 64))} is left out: ${fault}`);
    else reply.header(name, value);
  }
  reply.header('Content-Security-Policy', "sandbox; default-src 'none'").header('X-Content-Type-Options', 'nosniff');
  return reply.send(Buffer.from(text));
}

function faultOf(name: string, value: string): string | undefined {
  if (!/^[A-Za-z][\w-]{0,99}$/.test(name) || /[^\t -~]/.test(value)) return 'it has a character that is not allowed';
  if (value.length > MAX_HEADER_LENGTH) return `it is longer than ${MAX_HEADER_LENGTH} characters`;
  if (FORBIDDEN.test(name)) return 'a plugin may not set it';
  return /^content-type$/i.test(name) && ACTIVE_TYPE.test(value) ? 'a browser could run that type' : undefined;
}
