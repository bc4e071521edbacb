/** JSIP messages as they are on the wire, and the few rules for making one from another. */

export const METHODS = [
  'INVITE',
  'ACK',
  'BYE',
  'CANCEL',
  'REGISTER',
  'OPTIONS',
  'INFO',
  'UPDATE',
  'PRACK',
  'SUBSCRIBE',
  'MESSAGE',
  'NOTIFY',
  'REFER',
] as const;

/** A SIP method. */
export type Method = (typeof METHODS)[number];

interface CommonHeaders {
  From: string;
  To: string;
  DialogueID: string;
  CSeq: number;
  RelatedID?: number | null;
  Router?: string | null;
  Expire?: number | null;
  Body?: unknown;
  [header: string]: unknown;
}

export interface Request extends CommonHeaders {
  Type: Method;
  'Request-URI': string;
}

export interface Response extends CommonHeaders {
  Type: 'RESPONSE';
  Code: number;
}

export type Message = Request | Response;

export function startsDialogue(method: string): boolean {
  return (
    method === 'INVITE' ||
    method === 'MESSAGE' ||
    method === 'OPTIONS' ||
    method === 'SUBSCRIBE' ||
    method === 'REGISTER'
  );
}

/** The package that a SUBSCRIBE or a NOTIFY is about, such as `dialog`. It is `''` if the request names none. */
export const eventOf = ({ Event }: Message): string =>
  typeof Event === 'string' ? Event.split(';', 1).join().trim().toLowerCase() : '';

/** Like {@link startsDialogue}. A NOTIFY that nobody has subscribed to, as for a voicemail lamp, starts a dialogue too. */
export const isFirstRequest = (message: Message): boolean =>
  startsDialogue(message.Type) || (message.Type === 'NOTIFY' && eventOf(message) !== '');

/** The stack concludes ACK, BYE and CANCEL itself: a plugin neither gives nor gets a response to them. */
export function isAnsweredByPlugin(method: string): boolean {
  return method !== 'ACK' && method !== 'BYE' && method !== 'CANCEL';
}

export function hasBody({ Body }: Message): boolean {
  return Body !== undefined && Body !== null && Body !== '';
}

/** The URIs of a `Router` header, in order. */
export function splitRouter(header: unknown): string[] {
  if (typeof header !== 'string') return [];
  return header
    .split(',')
    .map((uri) => uri.trim())
    .filter((uri) => uri !== '');
}

export function firstRoute({ Router }: Message): string | undefined {
  if (!Router) return undefined;
  return Router.includes(',') ? splitRouter(Router)[0] : Router.trim() || undefined;
}
