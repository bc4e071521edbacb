import type { Request, Response } from './message.ts';

/** RFC 3261 §21, with 202 and 489 from RFC 6665 and 422 from RFC 4028. */
const PHRASES: Record<number, string> = {
  100: 'Trying',
  180: 'Ringing',
  181: 'Call Is Being Forwarded',
  182: 'Queued',
  183: 'Session Progress',
  200: 'OK',
  202: 'Accepted',
  300: 'Multiple Choices',
  301: 'Moved Permanently',
  302: 'Moved Temporarily',
  305: 'Use Proxy',
  380: 'Alternative Service',
  400: 'Bad Request',
  401: 'Unauthorized',
  402: 'Payment Required',
  403: 'Forbidden',
  404: 'Not Found',
  405: 'Method Not Allowed',
  406: 'Not Acceptable',
  407: 'Proxy Authentication Required',
  408: 'Request Timeout',
  410: 'Gone',
  413: 'Request Entity Too Large',
  414: 'Request-URI Too Long',
  415: 'Unsupported Media Type',
  416: 'Unsupported URI Scheme',
  420: 'Bad Extension',
  421: 'Extension Required',
  422: 'Session Interval Too Small',
  423: 'Interval Too Brief',
  480: 'Temporarily Unavailable',
  481: 'Call/Transaction Does Not Exist',
  482: 'Loop Detected',
  483: 'Too Many Hops',
  484: 'Address Incomplete',
  485: 'Ambiguous',
  486: 'Busy Here',
  487: 'Request Terminated',
  488: 'Not Acceptable Here',
  489: 'Bad Event',
  491: 'Request Pending',
  493: 'Undecipherable',
  500: 'Server Internal Error',
  501: 'Not Implemented',
  502: 'Bad Gateway',
  503: 'Service Unavailable',
  504: 'Server Time-out',
  505: 'Version Not Supported',
  513: 'Message Too Large',
  600: 'Busy Everywhere',
  603: 'Decline',
  604: 'Does Not Exist Anywhere',
  606: 'Not Acceptable',
};

/** An unknown code gets the phrase of the x00 code of its class (RFC 3261 §8.1.3.2). */
export function statusPhrase(code: number): string {
  return PHRASES[code] ?? PHRASES[code - (code % 100)] ?? 'Unknown';
}

export const isFailureCode = (code: unknown): boolean =>
  Number.isInteger(code) && (code as number) >= 400 && (code as number) <= 699;

/** Why a request is refused. The request's sender sees these values in the response. */
export interface Refusal {
  code: number;
  reason?: string;
  /** Seconds. */
  retryAfter?: number;
}

type Answerable = Pick<Request, 'From' | 'To' | 'DialogueID' | 'CSeq'>;

export function responseTo({ From, To, DialogueID, CSeq }: Answerable, code: number): Response {
  return { Type: 'RESPONSE', Code: code, Desc: statusPhrase(code), From, To, DialogueID, CSeq };
}

export function refusalOf(request: Answerable, { code, reason, retryAfter }: Refusal): Response {
  const response = responseTo(request, code);
  if (reason !== undefined) response.Reason = reason;
  if (retryAfter !== undefined) response['Retry-After'] = retryAfter;
  return response;
}
