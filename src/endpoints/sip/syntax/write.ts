/** Every line that we send is made by {@link line}, so that no value can inject a line break. */
import { quoted, splitAt } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { statusPhrase } from '../../../../sandbox/contract/protocol/status.ts';
import type { Answerable, Bytes } from './message.ts';

const BREAKS = /[\0\r\n]/g;

const line = (text: Bytes): Bytes => `${text.replace(BREAKS, ' ')}\r\n`;

/** `name` must be a token. */
export const header = (name: string, value: Bytes | number): Bytes => line(`${name}: ${value}`);

/** The value of `Reason` (RFC 3326). */
export const reasonOf = (code: number, text: string): string => `SIP;cause=${code};text=${quoted(text)}`;

/** Header lines, each made by {@link header}, and a body. */
export interface Content {
  lines: Bytes;
  body: Bytes;
}

export const NO_CONTENT: Content = { lines: '', body: '' };

/** A request of ours, without `Via` and `Contact`, which depend on the flow that it is sent on. */
export interface OwnRequest extends Content {
  method: string;
  uri: Bytes;
  routes: readonly Bytes[];
  from: Bytes;
  to: Bytes;
  callId: Bytes;
  cseq: number;
  maxForwards?: number;
}

export interface OwnResponse extends Partial<Content> {
  code: number;
  phrase?: Bytes;
}

export const MAX_FORWARDS = 70;

const end = (body: Bytes): Bytes => `Content-Length: ${body.length}\r\n\r\n${body}`;

export function writeRequest(request: OwnRequest, via: Bytes, contact?: Bytes): Bytes {
  const { method, uri, routes, from, to, callId, cseq, maxForwards = MAX_FORWARDS, lines, body } = request;
  let head = line(`${method} ${uri} SIP/2.0`) + header('Via', via) + header('Max-Forwards', maxForwards);
  for (const route of routes) head += header('Route', route);
  head += header('From', from) + header('To', to) + header('Call-ID', callId) + header('CSeq', `${cseq} ${method}`);
  return head + (contact === undefined ? '' : header('Contact', contact)) + lines + end(body);
}

/** `tag` is added to `To`, unless it is `''`. `source` is where the request came from, with no brackets. */
export function writeResponse(
  { headers, via }: Answerable,
  { code, phrase = statusPhrase(code), lines = '', body = '' }: OwnResponse,
  tag: Bytes,
  source: { address: string; port: number },
): Bytes {
  let head = line(`SIP/2.0 ${code} ${phrase}`);
  let isTop = true;
  for (const [name, value] of headers.lines) {
    if (name === 'Via' && isTop) {
      // RFC 3261 §18.2.1 and RFC 3581 §4.
      const isPlain = !via.params.rport && via.host === source.address;
      head += header(name, isPlain ? value : stamped(value, source));
      isTop = false;
    } else if (name === 'Via' || name === 'From' || name === 'Call-ID' || name === 'CSeq') {
      head += header(name, value);
    } else if (name === 'To') {
      head += header(name, tag === '' ? value : `${value};tag=${tag}`);
    }
  }
  return head + lines + end(body);
}

function stamped(vias: Bytes, { address, port }: { address: string; port: number }): Bytes {
  const [top = '', ...others] = splitAt(vias, ',');
  const parts = splitAt(top, ';')
    .filter((part) => !/^received\b/i.test(part))
    .map((part) => (/^rport\b/i.test(part) ? `rport=${port}` : part));
  return [`${parts.join(';')};received=${address}`, ...others].join(', ');
}
