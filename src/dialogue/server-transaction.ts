import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../base/clock.ts';
import type { Dialogue } from './dialogue.ts';
import { weightOf } from './weight.ts';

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

  #startTimer(): Timer {
    const { clock, timers } = this.#dialogue.context;
    return clock.after(this.request.Type === 'INVITE' ? timers.prTimer : timers.transTimer, () => {
      this.abort(408);
      this.#dialogue.settle();
    });
  }
}
