/** Passes messages between the two legs of a bridged call, as a back-to-back user agent does, with no plugin. */
import {
  hasBody,
  isAnsweredByPlugin,
  splitRouter,
  type Message,
  type Method,
  type Request,
  type Response,
} from '../../sandbox/contract/protocol/message.ts';
import { carriesOffers, inSuccession } from '../../sandbox/contract/protocol/sdp.ts';
import { statusPhrase } from '../../sandbox/contract/protocol/status.ts';
import type { Description } from './description.ts';
import type { Arrival, Forward } from './in-transit.ts';
import type { Leg } from './leg.ts';

/** Whether a message belongs to an exchange that the relay began before the plugin took the call back. */
export function isForRelay(leg: Leg, message: Message, cseq: number): boolean {
  switch (message.Type) {
    case 'RESPONSE':
      return leg.forwards.some((forward) => forward.isRelayed && forward.cseq === cseq);
    case 'ACK':
      return leg.ackTo !== undefined;
    case 'CANCEL':
      return isInviteRelayed(leg);
    default:
      return false;
  }
}

/** Whether the relay has passed on a re-INVITE of this leg's peer that is still open. */
export function isInviteRelayed(leg: Leg): boolean {
  const isCopy = ({ origin, isRelayed }: Forward): boolean =>
    isRelayed && origin?.leg === leg && origin.request.Type === 'INVITE';
  return leg.call.linkedTo(leg)?.forwards.some(isCopy) === true;
}

/** In the place of a message: the leg is to acknowledge what nobody else will, or its call is to end. */
type Step = Arrival | 'acknowledge' | 'hangUp';

/**
 * The relay for all calls of one plugin. A dialogue must not be called back while it delivers, so each message waits here
 * until the code that is running has returned. The queue is therefore never longer than one read of the sockets.
 */
export class Relay {
  #legs: Leg[] = [];
  #steps: Step[] = [];
  /** The relay numbers its requests -1, -2, -3…, which no plugin can. The dialogue gives each its `CSeq` for the wire. */
  #lastCseq = 0;

  add(leg: Leg, step: Step): void {
    this.#steps.push(step);
    if (this.#legs.push(leg) === 1) void Promise.resolve().then(this.flush);
  }

  /** Takes a call from its plugin, with whatever the plugin had not finished. */
  takeOver(legs: readonly Leg[]): void {
    for (const leg of legs) {
      for (const forward of leg.forwards) forward.isRelayed = true;
      for (const { awaitedAs: cseq } of leg.dialogue.sent.all)
        if (cseq !== undefined && !leg.forwards.some((forward) => forward.cseq === cseq))
          leg.forwards = [...leg.forwards, { cseq, origin: undefined, isRelayed: true }];
      for (const arrival of leg.inTransit) this.add(leg, arrival);
      if (leg.inTransit.length > 0) leg.inTransit = [];
      leg.dialogue.openCancel?.abort(487);
    }
    for (const leg of legs) this.add(leg, leg.isEstablished ? 'acknowledge' : 'hangUp');
  }

  /** Offers the leg's peer a description, in a re-INVITE of the host's own. */
  offer(leg: Leg, { body, type }: Pick<Description, 'body' | 'type'>): void {
    const content = { Body: inSuccession(leg.media.sent?.body, body), 'Content-Type': type };
    const invite: Request = { ...leg.dialogue.nextBye, Type: 'INVITE', CSeq: --this.#lastCseq, ...content };
    leg.forwards = [...leg.forwards, { cseq: invite.CSeq, origin: undefined, isRelayed: true }];
    leg.transmit(invite);
  }

  /** Does all that waits. */
  readonly flush = (): void => {
    while (this.#legs.length > 0) {
      const [legs, steps] = [this.#legs, this.#steps];
      this.#legs = [];
      this.#steps = [];
      for (let index = 0; index < legs.length; index++) this.#take(legs[index] as Leg, steps[index] as Step);
    }
  };

  #take(leg: Leg, step: Step): void {
    const other = leg.call.linkedTo(leg);
    if (step === 'hangUp') return other?.dialogue.terminate(487);
    if (step === 'acknowledge') return this.#settleAck(leg, other);
    const { message, cseq, method } = step;
    if (message.Type === 'RESPONSE') return this.#passResponse(leg, message, cseq, method);
    const target = message.Type === 'ACK' ? (leg.ackTo ?? other) : other;
    if (message.Type === 'ACK') leg.ackTo = undefined;
    // A request that cannot be passed on gets its 487 when its own leg ends, which is next.
    if (!target?.isEstablished || (message.Type === 'CANCEL' && !isInviteRelayed(leg))) return;
    const copy = copyFor(target, message);
    if (isAnsweredByPlugin(message.Type)) {
      copy.CSeq = --this.#lastCseq;
      target.forwards = [...target.forwards, { cseq: copy.CSeq, origin: { leg, request: message }, isRelayed: true }];
    }
    target.transmit(copy);
  }

  #passResponse(leg: Leg, response: Response, cseq: number, method: Method): void {
    const forward = leg.forwards.find((each) => each.cseq === cseq);
    const { origin } = forward ?? {};
    const { Code } = response;
    if (Code >= 200) leg.forwards = leg.forwards.filter((each) => each !== forward);
    const isPassed = origin !== undefined && isWaiting(origin) && origin.leg.transmit(answerTo(origin, response));
    // No party waits for this response, which says that the peer has left the call (RFC 3261 §12.2.1.2).
    if (forward && !origin && carriesOffers(method) && (Code === 408 || Code === 481)) return leg.call.end();
    if (Code < 200 || Code >= 300) return;
    if (isPassed && origin.request.Type === 'INVITE') origin.leg.ackTo = leg;
    else this.#settleAck(leg, origin && leg.call.linkedTo(leg));
  }

  /** If the leg's peer waits for an ACK, it gets that of the other leg's peer, or else one of ours. */
  #settleAck(leg: Leg, other: Leg | undefined): void {
    if (!leg.isEstablished || !leg.session.owesAck || other?.ackTo === leg) return;
    if (other?.session.awaitsAck) return void (other.ackTo = leg);
    const { sent, awaitsAnswer } = leg.media;
    // A 2xx that makes an offer must have an answer in its ACK (RFC 3261 §13.2.2.4).
    const content = awaitsAnswer && sent ? { Body: sent.body, 'Content-Type': sent.type } : {};
    leg.transmit({ ...leg.dialogue.nextBye, Type: 'ACK', ...content });
  }
}

/** Its `CSeq` may have been used again since the request timed out or was cancelled. */
const isWaiting = ({ leg, request }: NonNullable<Forward['origin']>): boolean =>
  leg.dialogue.served.find(request.CSeq)?.request === request;

function copyFor(target: Leg, request: Request): Request {
  const copy = { ...request };
  if (copy.Router) copy.Router = splitRouter(copy.Router).slice(1).join(', ') || undefined;
  // Each leg counts by itself: the dialogue replaces a `CSeq` that is too low with its next one.
  copy.CSeq = 0;
  return withOwnOrigin(target, copy, request.Type);
}

function answerTo({ leg, request }: NonNullable<Forward['origin']>, response: Response): Response {
  const { From, To, CSeq } = request;
  return withOwnOrigin(
    leg,
    { ...response, Desc: response.Desc ?? statusPhrase(response.Code), From, To, CSeq },
    request.Type,
  );
}

function withOwnOrigin<Copy extends Message>(target: Leg, copy: Copy, method: string): Copy {
  if (target.rewritesOrigin && carriesOffers(method) && hasBody(copy))
    copy.Body = inSuccession(target.media.sent?.body, copy.Body);
  return copy;
}
