import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import {
  isDialogueId,
  isObject,
  isSequenceNumber,
  MAX_DIALOGUE_ID_LENGTH,
  syntaxFault,
  tooDeepHeader,
} from '../../../sandbox/contract/protocol/syntax.ts';

/** A frame that is not a JSIP message. */
export class BadFrame {
  readonly fault: string;
  /** Enough of the frame to answer with 400, if it is a request with a usable `DialogueID` and `CSeq`. */
  readonly request: Request | undefined;
  readonly isTooDeep: boolean;

  constructor(fault: string, headers?: Record<string, unknown>, isTooDeep = false) {
    this.fault = fault;
    this.request = headers && answerable(headers);
    this.isTooDeep = isTooDeep;
  }
}

export function parseFrame(text: string, maxDepth: number): Message | BadFrame {
  let headers: unknown;
  try {
    headers = JSON.parse(text);
  } catch {
    return new BadFrame('the frame is not JSON');
  }
  if (!isObject(headers)) return new BadFrame('the frame is not a JSON object');
  if (!isDialogueId(headers.DialogueID)) {
    return new BadFrame(`DialogueID must be a string of 1 to ${MAX_DIALOGUE_ID_LENGTH} characters`);
  }
  const fault = syntaxFault(headers);
  if (fault) return new BadFrame(fault, headers);
  const mayNest = text.includes('{', 1) || text.includes('[');
  const deep = mayNest ? tooDeepHeader(headers, maxDepth) : undefined;
  if (deep === undefined) return headers as Message;
  return new BadFrame(`${deep.slice(0, 64)} nests deeper than clients.jsonDepth (${maxDepth})`, headers, true);
}

function answerable({ Type, Code, From, To, DialogueID, CSeq }: Record<string, unknown>): Request | undefined {
  const isResponse = Type === 'RESPONSE' || (Type === undefined && Code !== undefined);
  if (isResponse || Type === 'ACK' || !isSequenceNumber(CSeq)) return undefined;
  const text = (value: unknown): string => (typeof value === 'string' ? value : '');
  // A `Type` that is not a method is counted under "other". The response does not echo it.
  return { Type, 'Request-URI': '', From: text(From), To: text(To), DialogueID, CSeq } as Request;
}
