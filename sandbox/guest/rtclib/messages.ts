import type { Request } from '../../contract/protocol/message.ts';
import { responseTo } from '../../contract/protocol/status.ts';
import { readUri, type JsipUri } from '../../contract/protocol/uri.ts';
import { runtime } from '../runtime/current-runtime.ts';
import { Jsip } from './jsip.ts';
import type { JsipSession, JsipType } from './types.ts';

/**
 * Sends a message on the dialogue that its `dialogueId` names. Every request except ACK, BYE and CANCEL gets exactly
 * one final response, from the peer or from the host.
 *
 * @throws TypeError if the message is malformed; the error names the header.
 */
export function sendMsg(msg: Jsip): void {
  if (!(msg instanceof Jsip))
    throw new TypeError('sendMsg takes a message made by jsipMsgReq, jsipMsgRes or jsipMsgClone');
  if (msg.type === 'TERM') sendJsipTerm(msg.dialogueId);
  else runtime().dialogues.send(msg);
}

/** Ends a dialogue in any state: BYE if it is established, CANCEL if we are calling, 487 if we are being called. */
export function sendJsipTerm(dialogueId: string): void {
  runtime().dialogues.terminate(dialogueId);
}

/** Lets the INVITE that has started a dialogue go unanswered for this long, up to an hour, though `prTimer` is shorter. */
export function allowRinging(dialogueId: string, ms: number): void {
  runtime().dialogues.allowRinging(dialogueId, Math.min(Math.max(Math.ceil(ms) || 0, 0), 2 ** 31));
}

/**
 * Makes a dialogue last as long as the subscription that its SUBSCRIBE asks for, so that NOTIFYs and refreshes can
 * follow. Call it before you answer the SUBSCRIBE, or right after you have sent it.
 */
export function keepSubscription(dialogueId: string): void {
  runtime().dialogues.keepSubscription(dialogueId);
}

/** Makes a request. For a new dialogue, take `dialogueId` from `task.newDialogueId()`. */
export function jsipMsgReq(type: JsipType, requestUri: string, from: string, to: string, dialogueId: string): Jsip {
  const cseq = runtime().dialogues.nextCseq(dialogueId);
  return new Jsip(type, 0, dialogueId, {
    Type: type,
    'Request-URI': requestUri,
    From: from,
    To: to,
    DialogueID: dialogueId,
    CSeq: cseq,
  });
}

/** Makes a response to `req`, with no body. */
export function jsipMsgRes(req: Jsip, code: number): Jsip {
  if (req.code !== 0) throw new TypeError(`jsipMsgRes needs a request, and ${req.name()} is a response`);
  const response = new Jsip(req.type, code, req.dialogueId, responseTo(req.rawMsg as Request, code));
  response.transaction = req.transaction;
  response.session = req.session;
  return response;
}

/** Copies a request or a response, with its `CSeq`, its body and all other headers, for another dialogue. */
export function jsipMsgClone(msg: Jsip, dialogueId: string): Jsip {
  const headers = msg.toJSON();
  for (const name in headers) {
    const value = headers[name];
    if (typeof value === 'object' && value !== null) headers[name] = JSON.parse(JSON.stringify(value));
  }
  headers.DialogueID = dialogueId;
  return new Jsip(msg.type, msg.code, dialogueId, headers);
}

/** Makes the ACK for a 2xx response to our INVITE. The host acknowledges all other responses itself. */
export function jsipMsgAck(res: Jsip): Jsip {
  return related('ACK', res.transaction?.request.requestUri ?? res.to, res);
}

/** Makes the CANCEL for an INVITE that we sent. The INVITE then gets 487. */
export function jsipMsgCancel(req: Jsip): Jsip {
  return related('CANCEL', req.requestUri, req);
}

/** Makes the BYE that ends a session. */
export function jsipMsgBye(session: JsipSession): Jsip {
  return within('BYE', session);
}

/** Makes an UPDATE within a session. The host sends the ones that keep the session alive by itself. */
export function jsipMsgUpdate(session: JsipSession): Jsip {
  return within('UPDATE', session);
}

/**
 * Splits `[[prefix:]user@]host[:port][;name=value][;flag]`, or `tel:number`, into its parts.
 *
 * @throws TypeError if the text is not such a URI.
 */
export function parseJsipUri(uri: string): JsipUri {
  const parts = readUri(uri);
  if (!parts)
    throw new TypeError(`${JSON.stringify(uri)} is not a URI of the form [[prefix:]user@]host[:port][;name=value]`);
  return parts;
}

function related(type: 'ACK' | 'CANCEL', requestUri: string, invite: Jsip): Jsip {
  const request = jsipMsgReq(type, requestUri, invite.from, invite.to, invite.dialogueId);
  request.rawMsg.RelatedID = invite.cseq;
  request.session = invite.session;
  return request;
}

function within(type: JsipType, session: JsipSession | undefined): Jsip {
  if (!session) throw new TypeError(`${type} needs a session, which only the messages of an INVITE dialogue have`);
  const request = jsipMsgReq(type, session.requestUri, session.from, session.to, session.dialogueId);
  request.session = session;
  return request;
}
