/** The SIP parser (RFC 3261 §7). It is lenient where that is safe, and takes time linear in its input. */
import {
  HOST_PORT,
  isPort,
  readAddress,
  readValue,
  splitAt,
} from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { Headers, MAX_KEPT_BYTES, type Answerable, type Bytes, type SipMessage, type Via } from './message.ts';
import { headerName } from './names.ts';

const MAX_HEADER_LINES = 256;

const REQUEST_LINE = /^([\w.!%*+`'~-]+) ([a-z][a-z\d+.-]*:[!-~\x80-\xff]+) SIP\/(\d+\.\d+)$/i;
const STATUS_LINE = /^SIP\/2\.0 ([1-6]\d\d)(?: (.*))?$/i;
const CSEQ = /^(\d{1,10})[ \t]+(\S+)$/;
const MAX_ROUTES = 32;
const KEPT = ['From', 'To', 'Call-ID', 'Contact', 'Record-Route', 'Path'];
const SINGLE = ['From', 'To', 'Call-ID', 'CSeq', 'Content-Length'];

/** Input that is not a valid SIP message. */
export class Malformed {
  readonly fault: string;
  readonly code: number;
  /** Present if it is a request that can be answered. */
  readonly request: Answerable | undefined;

  constructor(fault: string, request?: Answerable, code = 400) {
    this.fault = fault;
    this.request = request;
    this.code = code;
  }
}

/** `isStream` says that `Content-Length` is required (RFC 3261 §18.3). */
export function parseMessage(bytes: Bytes, isStream = false): SipMessage | Malformed {
  const { start, headers, rest, fault: headFault } = readHead(bytes);
  const via = readVia(headers.get('Via') ?? '');
  if (!via) return new Malformed('Via is missing or malformed');
  const isResponse = /^SIP\//i.test(start);
  const answerable = isResponse || start.startsWith('ACK ') ? undefined : { headers, via };
  const bad = (fault: string, code?: number): Malformed => new Malformed(fault, answerable, code);

  const first = (isResponse ? STATUS_LINE : REQUEST_LINE).exec(bytes.length > MAX_KEPT_BYTES ? copyOf(start) : start);
  if (!first) return bad('the first line is malformed');
  if (!isResponse && first[3] !== '2.0') return bad('the version must be SIP/2.0', 505);
  if (headFault) return bad(headFault);
  for (const name of SINGLE) if (headers.all(name).length > 1) return bad(`${name} is there more than once`);

  if (bytes.length > MAX_KEPT_BYTES) {
    if (KEPT.flatMap((name) => headers.all(name)).join('').length > MAX_KEPT_BYTES)
      return bad(`${KEPT.join(', ')} may have ${MAX_KEPT_BYTES} bytes together`, 513);
    for (const line of headers.lines) line[1] = copyOf(line[1]);
  }
  for (const name of ['Record-Route', 'Path'])
    if (headers.list(name).length > MAX_ROUTES) return bad(`${name} may have ${MAX_ROUTES} entries`);

  const from = readAddress(headers.get('From') ?? '');
  const to = readAddress(headers.get('To') ?? '');
  const callId = headers.get('Call-ID') ?? '';
  const [, cseq, method] = CSEQ.exec(headers.get('CSeq') ?? '') ?? [];
  if (!from || !to) return bad(`${from ? 'To' : 'From'} is missing or malformed`);
  if (!/^[!-~]+$/.test(callId)) return bad('Call-ID is missing or malformed');
  if (method === undefined || Number(cseq) >= 2 ** 32) return bad('CSeq is missing or malformed');
  if (!isResponse && method !== first[1]) return bad('CSeq names another method');

  const length = headers.get('Content-Length') ?? (isStream ? '' : String(rest.length));
  if (!/^\d+$/.test(length)) return bad('Content-Length is missing or malformed');
  if (Number(length) > rest.length) return bad('the body is shorter than Content-Length');
  return {
    method,
    uri: isResponse ? '' : (first[2] as string),
    code: isResponse ? Number(first[1]) : 0,
    phrase: isResponse ? (first[2] ?? '') : '',
    headers,
    via,
    from,
    to,
    callId,
    cseq: Number(cseq),
    body: rest.slice(0, Number(length)),
    bytes,
  };
}

/** Keeps reading after a bad line, to find the headers that an error response needs. */
function readHead(bytes: Bytes): { start: Bytes; headers: Headers; rest: Bytes; fault: string | undefined } {
  const headers = new Headers();
  const { lines } = headers;
  let start: Bytes | undefined;
  let fault: string | undefined;
  for (let at = 0, end; (end = bytes.indexOf('\n', at)) >= 0; at = end + 1) {
    const line = bytes.slice(at, end > at && bytes[end - 1] === '\r' ? end - 1 : end);
    if (line === '') {
      if (start !== undefined) return { start, headers, rest: bytes.slice(end + 1), fault };
    } else if (line.includes('\r')) {
      fault ??= 'a line has a stray carriage return';
      start ??= '';
    } else if (start === undefined) {
      start = line;
    } else if (line[0] === ' ' || line[0] === '\t') {
      const folded = lines.at(-1);
      const more = trimmed(line, 0);
      if (!folded) fault ??= 'a header has no name';
      else if (more !== '') folded[1] += folded[1] === '' ? more : ` ${more}`;
    } else {
      const colon = line.indexOf(':');
      const written = line.slice(0, Math.max(colon, 0)).trimEnd();
      const name = headerName(written);
      if (name === undefined) fault ??= 'a header has no name';
      else if (lines.length === MAX_HEADER_LINES) fault ??= `there are more than ${MAX_HEADER_LINES} headers`;
      else lines.push([name, trimmed(line, colon + 1)]);
    }
  }
  return { start: start ?? '', headers, rest: '', fault: fault ?? 'the headers do not end with an empty line' };
}

/** Copies a slice, which would otherwise keep its whole message in memory. */
const copyOf = (bytes: Bytes): Bytes => Buffer.from(bytes, 'latin1').toString('latin1');

/** `trim` would also strip the byte 0xA0, which is the last byte of many letters in UTF-8. */
function trimmed(line: Bytes, from: number): Bytes {
  let to = line.length;
  while (line[from] === ' ' || line[from] === '\t') from++;
  while (to > from && (line[to - 1] === ' ' || line[to - 1] === '\t')) to--;
  return line.slice(from, to);
}

function readVia(line: Bytes): Via | undefined {
  const { value, params } = readValue(splitAt(line, ',')[0] as string);
  const [, transport, sentBy = ''] = /^SIP\s*\/\s*[\d.]+\s*\/\s*([\w-]+)\s(.*)$/is.exec(value) ?? [];
  const [, host, port] = HOST_PORT.exec(sentBy.replace(/\s+/g, '')) ?? [];
  if (transport === undefined || host === undefined || !isPort(port)) return undefined;
  return { transport: transport.toLowerCase(), host: host.toLowerCase(), port: Number(port ?? 0), params };
}
