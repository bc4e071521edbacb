/**
 * While a plugin relays a call, the host notes which messages have gone into the sandbox and have not come out. So the
 * relay can take over at any moment, even when the plugin dies, and neither lose a message nor repeat one.
 */
import { isDeepStrictEqual } from 'node:util';
import {
  isAnsweredByPlugin,
  type Message,
  type Method,
  type Request,
} from '../../sandbox/contract/protocol/message.ts';
import { withoutOrigin } from '../../sandbox/contract/protocol/sdp.ts';
import type { Leg } from './leg.ts';

/** A message from a leg's peer. `cseq` is that of its request, as the sender of the request has numbered it. */
export interface Arrival {
  message: Message;
  cseq: number;
  method: Method;
  /** The plugin is about to pass it on with another body. */
  isEdited?: boolean;
}

/** An open request of ours. */
export interface Forward {
  cseq: number;
  /** The other leg's request that it is a copy of. A request of the plugin's own has none. */
  origin: { leg: Leg; request: Request } | undefined;
  /** Whether its responses go to the relay, and not to the plugin. */
  isRelayed: boolean;
}

const isOpen = ({ dialogue }: Leg, request: Message): boolean =>
  dialogue.served.find(request.CSeq)?.request === request;

/** The first INVITE is over by the time that a call is bridged. A PRACK or an UPDATE from before then may not be. */
const isOfSetUp = ({ isEstablished }: Leg, { Type }: Request): boolean =>
  !isEstablished && (Type === 'INVITE' || Type === 'CANCEL');

/** Call for each message that the plugin is given. */
export function noteArrival(leg: Leg, arrival: Arrival): void {
  const { message } = arrival;
  if (message.Type === 'RESPONSE') return noteResponse(leg, arrival, message.Code);
  if (isOfSetUp(leg, message)) return;
  // An ACK or a CANCEL is of use only until the next INVITE, and only the last of each is kept.
  const isKept = ({ message: earlier }: Arrival): boolean =>
    earlier.Type === 'RESPONSE' ||
    (isAnsweredByPlugin(earlier.Type)
      ? message.Type === 'BYE' || isOpen(leg, earlier)
      : message.Type !== 'INVITE' && message.Type !== earlier.Type);
  leg.inTransit = [...leg.inTransit.filter(isKept), arrival];
}

function noteResponse(leg: Leg, response: Arrival, code: number): void {
  if (code < 200 || leg.forwards.length === 0) return;
  if (leg.forwards.some((forward) => forward.cseq === response.cseq)) leg.inTransit = [...leg.inTransit, response];
  // Nobody needs the response to a request that has timed out or been cancelled at its origin.
  for (const forward of leg.forwards) {
    const { origin } = forward;
    const isAnswered = leg.inTransit.some((arrival) => isResponseTo(forward, arrival));
    if (isAnswered && origin && !forward.isRelayed && !isOpen(origin.leg, origin.request)) forget(leg, forward);
  }
}

/** Call for each message that the plugin sends. */
export function noteDeparture(leg: Leg, message: Message): void {
  if (message.Type !== 'RESPONSE') noteRequest(leg, message);
  else if (message.Code >= 200) noteAnswer(leg, message.CSeq);
}

export function noteEdit(leg: Leg, cseq: number): void {
  const arrival = leg.inTransit.find(({ message }) => message.Type !== 'RESPONSE' && message.CSeq === cseq);
  if (arrival) arrival.isEdited = true;
}

/** A request counts as a copy if it has the method and the body of one in transit, or if the plugin has said so. */
function noteRequest(leg: Leg, request: Request): void {
  if (isOfSetUp(leg, request)) return;
  for (const other of leg.call.knownLegs) {
    if (other === leg || other.inTransit.length === 0) continue;
    const original = other.inTransit.find(
      ({ message, isEdited }) => message.Type === request.Type && (isEdited ?? isSameBody(message, request)),
    );
    if (!original) continue;
    other.inTransit = other.inTransit.filter((arrival) => arrival !== original);
    if (!isAnsweredByPlugin(request.Type)) return;
    const origin = { leg: other, request: original.message as Request };
    leg.forwards = [...leg.forwards, { cseq: request.CSeq, origin, isRelayed: false }];
    return;
  }
}

/** The plugin has answered the request with this `CSeq`, so nothing is left to do for it. */
function noteAnswer(leg: Leg, cseq: number): void {
  const isAnswered = ({ message }: Arrival): boolean =>
    message.Type !== 'RESPONSE' && isAnsweredByPlugin(message.Type) && message.CSeq === cseq;
  if (leg.inTransit.length > 0) leg.inTransit = leg.inTransit.filter((arrival) => !isAnswered(arrival));
  for (const other of leg.call.knownLegs)
    for (const forward of other.forwards)
      if (!forward.isRelayed && forward.origin?.leg === leg && forward.origin.request.CSeq === cseq)
        forget(other, forward);
}

function forget(leg: Leg, forward: Forward): void {
  leg.forwards = leg.forwards.filter((other) => other !== forward);
  leg.inTransit = leg.inTransit.filter((arrival) => !isResponseTo(forward, arrival));
}

const isResponseTo = (forward: Forward, { message, cseq }: Arrival): boolean =>
  message.Type === 'RESPONSE' && cseq === forward.cseq;

/** The origin line is left out, as the plugin may have rewritten it. At most one ACK, BYE or CANCEL is in transit, so any matches. */
function isSameBody({ Type, Body: first }: Message, { Body: second }: Message): boolean {
  if (!isAnsweredByPlugin(Type)) return true;
  if (typeof first !== 'string' || typeof second !== 'string') return isDeepStrictEqual(first, second);
  return first === second || withoutOrigin(first) === withoutOrigin(second);
}
