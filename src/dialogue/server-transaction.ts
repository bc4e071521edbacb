import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../base/clock.ts';
import type { Dialogue } from './dialogue.ts';
import { LONGEST_RING_MS } from './interfaces.ts';
import { weightOf } from './weight.ts';

/** How long an owner that is behind gets to show that it still serves a caller. */
const SECOND_LOOK_MS = 1000;

/** A peer's request that waits for its final response (RFC 3261 §17.2, without retransmissions). */
export class ServerTransaction {
  readonly request: Request;
  readonly weight: number;
  /** The request's position among those that the dialogue has passed to its owner, from 1. */
  readonly ordinal: number;
  readonly #dialogue: Dialogue;
  readonly #startedAt: number;
  #timer: Timer;

  constructor(dialogue: Dialogue, request: Request, ordinal: number) {
    this.request = request;
    this.weight = weightOf(request);
    this.ordinal = ordinal;
    this.#dialogue = dialogue;
    this.#startedAt = dialogue.context.clock.now();
    this.#timer = this.#startTimer();
  }

  respond(response: Response): void {
    const dialogue = this.#dialogue;
    const { Type: method, CSeq } = this.request;
    if (response.Code >= 200) dialogue.subscription?.concluded(this.request, response);
    if (response.Code !== 100) dialogue.transmit(response, method);
    if (response.Code >= 200) {
      const seconds = (dialogue.context.clock.now() - this.#startedAt) / 1000;
      this.discard();
      dialogue.context.stats.answered(method, seconds);
      if (method === 'INVITE') dialogue.session?.inviteAnswered(CSeq, response.Code, seconds);
    } else if (method === 'INVITE') {
      this.#timer.cancel();
      this.#timer = this.#startTimer();
    }
  }

  refuse(refusal: number | Refusal): void {
    this.respond(refusalOf(this.request, typeof refusal === 'number' ? { code: refusal } : refusal));
  }

  /** Refuses the request, and tells the owner if it was an INVITE, since the owner may be ringing someone for it. */
  abort(code: number): void {
    const { request } = this;
    this.refuse(code);
    if (request.Type === 'INVITE') this.#dialogue.tellOwner('CANCEL', request.CSeq);
  }

  /** Closes the transaction with no response. */
  discard(): void {
    this.#timer.cancel();
    this.#dialogue.served.remove(this);
  }

  #startTimer(secondLookMs?: number): Timer {
    const dialogue = this.#dialogue;
    const { context } = dialogue;
    const { Type: method } = this.request;
    const timer = method === 'INVITE' ? 'prTimer' : 'transTimer';
    return context.clock.after(secondLookMs ?? context.timersOf(dialogue.peer)[timer], () => {
      const isRinging = method === 'INVITE' && dialogue.session?.state === 'called';
      const owner = isRinging && context.clock.now() - this.#startedAt < LONGEST_RING_MS ? dialogue.owner : undefined;
      if (owner?.isServing) return void (this.#timer = this.#startTimer());
      if (owner?.isBehind && !secondLookMs) return void (this.#timer = this.#startTimer(SECOND_LOOK_MS));
      context.timedOut(dialogue, timer, `a peer's ${method} has had no answer from the plugin in time`);
      this.abort(408);
      dialogue.settle();
    });
  }
}
