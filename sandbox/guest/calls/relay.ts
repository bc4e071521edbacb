/** What happens to a message when no logic steps in: it goes to the linked leg. */
import {
  jsipMsgClone,
  jsipMsgRes,
  keepSubscription,
  parseJsipUri,
  sendJsipTerm,
  sendMsg,
  type Handler,
  type Jsip,
  type Task,
} from '../rtclib/index.ts';
import type { Leg, Open } from './leg.ts';
import { hasBody } from './media.ts';

/** @internal A received message, after its leg has updated its own state. */
export interface Arrival {
  leg: Leg;
  message: Jsip;
  /** For a response: the other leg's request that the response must be relayed to. */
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

/** @internal Sends the copy, unless the link has changed since. A request that is not relayed is answered here. */
export function pass({ leg, message, origin }: Arrival, outgoing: Outgoing | undefined): void {
  const { type, code } = message;
  const isByeOrCancel = code === 0 && (type === 'BYE' || type === 'CANCEL');
  if (!outgoing || outgoing.leg !== leg.linked) {
    if (code === 0 && !isByeOrCancel && type !== 'ACK') leg.send(jsipMsgRes(message, ownAnswer(message)));
    // The legs were unlinked while a relayed request was open, and its sender still waits for a response.
    if (code >= 200 && origin && origin.request !== origin.leg.invite) origin.leg.send(jsipMsgRes(origin.request, 487));
    return;
  }
  const { leg: target, message: copy } = outgoing;
  if (type === 'INVITE' && code >= 200 && code < 300) target.ackTo = leg;
  if (isByeOrCancel && leg.state === 'ended') target.hangUp(487, copy);
  else if (code > 0 || isByeOrCancel || type === 'ACK') target.send(copy);
  else target.send(copy, { request: copy, origin: { leg, request: message } });
}

/** @internal Copies another leg's response, as the response to `request`. */
export function answerTo(request: Jsip, response: Jsip): Jsip {
  const copy = jsipMsgClone(response, request.dialogueId);
  copy.cseq = request.cseq;
  copy.from = request.from;
  copy.to = request.to;
  return copy;
}

/**
 * The status for a request that cannot be relayed. An offer needs the other party, so 491 makes the peer retry soon.
 */
function ownAnswer(request: Jsip): number {
  if (request.type === 'INVITE' || (request.type === 'UPDATE' && hasBody(request))) return 491;
  return request.type === 'MESSAGE' ? 480 : 200;
}

/** @internal Returns a 400 if the request's second `Router` entry is not a URI. The host checks only the first. */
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

/**
 * A handler for dialogues that are not calls, such as a MESSAGE or a subscription. It relays their messages in both
 * directions.
 */
export function relayRequests(task: Task): Handler {
  let near: string | undefined;
  let far = '';
  return function relay(msg) {
    let isSubscription = false;
    if (near === undefined) {
      const refusal = badRoute(msg);
      if (refusal) return sendMsg(refusal);
      near = msg.dialogueId;
      far = task.newDialogueId(relay);
      isSubscription = msg.type === 'SUBSCRIBE' && msg.getString('Event') !== undefined;
      task.termNotify ||= isSubscription;
    }
    const other = msg.dialogueId === near ? far : near;
    if (msg.type === 'TERM') return sendJsipTerm(other);
    // A copy keeps its CSeq, so each response matches the original request without a look-up table.
    const copy = jsipMsgClone(msg, other);
    if (msg.code === 0) copy.router.shift();
    sendMsg(copy);
    if (isSubscription) for (const id of [near, far]) keepSubscription(id);
  };
}
