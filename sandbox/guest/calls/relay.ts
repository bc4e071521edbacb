/** What happens to a message when no logic steps in: it goes to the linked leg. */
import {
  jsipMsgClone,
  jsipMsgRes,
  parseJsipUri,
  sendMsg,
  type Handler,
  type Jsip,
  type Task,
} from '../rtclib/index.ts';
import type { Leg, Open } from './leg.ts';
import { hasBody } from './media.ts';

/** @internal A message that a leg has taken note of. */
export interface Arrival {
  leg: Leg;
  message: Jsip;
  /** For a response: the request that it is to be passed back to. */
  origin: Open['origin'];
}

/** A message that is about to be sent. */
export interface Outgoing {
  readonly leg: Leg;
  readonly message: Jsip;
}

/** @internal The copy for the linked leg, if the message is to be passed on. */
export function copyFor({ leg, message, origin }: Arrival): Outgoing | undefined {
  const target = leg.linked;
  const { type, code } = message;
  if (!target || target.state === 'ended') return undefined;
  if (code > 0) return origin?.leg === target ? { leg: target, message: answerTo(origin.request, message) } : undefined;
  const isPassed =
    type === 'ACK' ? leg.ackTo === target : leg.state === 'ended' || (target.state !== 'new' && !leg.isBeingJoined);
  if (!isPassed) return undefined;
  const copy = jsipMsgClone(message, target.invite.dialogueId);
  if (copy.rawMsg.Router) copy.router.shift();
  return { leg: target, message: copy };
}

/** @internal Sends the copy, unless the link has changed since it was made. A request that goes nowhere is answered. */
export function pass({ leg, message, origin }: Arrival, outgoing: Outgoing | undefined): void {
  const { type, code } = message;
  const isByeOrCancel = code === 0 && (type === 'BYE' || type === 'CANCEL');
  if (!outgoing || outgoing.leg !== leg.linked) {
    if (code === 0 && !isByeOrCancel && type !== 'ACK') leg.send(jsipMsgRes(message, ownAnswer(message)));
    // The link has been undone while a request was under way, and its sender still waits.
    if (code >= 200 && origin && origin.request !== origin.leg.invite) origin.leg.send(jsipMsgRes(origin.request, 487));
    return;
  }
  const { leg: target, message: copy } = outgoing;
  if (type === 'INVITE' && code >= 200 && code < 300) target.ackTo = leg;
  if (isByeOrCancel && leg.state === 'ended') target.hangUp(487, copy);
  else if (code > 0 || isByeOrCancel || type === 'ACK') target.send(copy);
  else target.send(copy, { request: copy, origin: { leg, request: message } });
}

/** @internal Another leg's response, as the response to this request. */
export function answerTo(request: Jsip, response: Jsip): Jsip {
  const copy = jsipMsgClone(response, request.dialogueId);
  copy.cseq = request.cseq;
  copy.from = request.from;
  copy.to = request.to;
  return copy;
}

/** An offer cannot be answered with nobody at the other end; 491 has the peer try again in a moment. */
function ownAnswer(request: Jsip): number {
  if (request.type === 'INVITE' || (request.type === 'UPDATE' && hasBody(request))) return 491;
  return request.type === 'MESSAGE' ? 480 : 200;
}

/** @internal The 400 for a request whose next `Router` entry leads nowhere. The host has checked only the first. */
export function badRoute(request: Jsip): Jsip | undefined {
  try {
    if (request.router[1] !== undefined) parseJsipUri(request.router[1]);
    return undefined;
  } catch {
    const refusal = jsipMsgRes(request, 400);
    refusal.setString('Reason', 'Router has an entry that is not a URI');
    return refusal;
  }
}

/** A handler for dialogues that are not calls, such as a MESSAGE: it passes each on, and all that comes back. */
export function relayRequests(task: Task): Handler {
  let near: string | undefined;
  let far = '';
  return function relay(msg) {
    if (near === undefined) {
      const refusal = badRoute(msg);
      if (refusal) return sendMsg(refusal);
      near = msg.dialogueId;
      far = task.newDialogueId(relay);
    }
    // A copy keeps its CSeq, so each response finds its way back with no table here.
    const copy = jsipMsgClone(msg, msg.dialogueId === near ? far : near);
    if (msg.code === 0) copy.router.shift();
    sendMsg(copy);
  };
}
