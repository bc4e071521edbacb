/** Provisional responses that are retransmitted until their PRACK comes (RFC 3262 §3). */
import { randomInt } from 'node:crypto';
import type { Clock } from '../../../base/clock.ts';
import { header, type OwnResponse } from '../syntax/write.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { RetransmitTimer } from '../transaction/retransmit-timer.ts';
import type { SipDialogue } from './dialogue.ts';

const MAX_WAITING = 32;

export interface Provisional {
  dialogue: SipDialogue;
  response: OwnResponse;
  /** The `RSeq` that the plugin put in the response, if any. A plugin that gives one expects to get the PRACK. */
  sendersRseq: number | undefined;
}

export class ReliableResponses {
  readonly #clock: Clock;
  readonly #invite: IncomingRequest;
  readonly #gaveUp: () => void;
  /** The first response has been sent, and the others wait for its PRACK. */
  readonly #queue: Provisional[] = [];
  /** Each early dialogue has its own `RSeq` counter, since its responses must be numbered with no gap. */
  readonly #rseqs = new Map<SipDialogue, number>();
  #retransmitTimer: RetransmitTimer | undefined;
  #then: (() => void) | undefined;
  #isStopped = false;

  constructor(clock: Clock, invite: IncomingRequest, gaveUp: () => void) {
    this.#clock = clock;
    this.#invite = invite;
    this.#gaveUp = gaveUp;
  }

  send(provisional: Provisional): void {
    if (this.#queue.length < MAX_WAITING && this.#queue.push(provisional) === 1) this.#sendFirst();
  }

  /** Returns the outstanding response if the PRACK matches it. The caller must then call {@link proceed}. */
  acknowledge(dialogue: SipDialogue, rack: string): Provisional | undefined {
    const [rseq, cseq, method] = rack.split(/\s+/, 3);
    const isRight = Number(rseq) === this.#rseqs.get(dialogue) && Number(cseq) === this.#invite.request.cseq;
    if (this.#queue[0]?.dialogue !== dialogue || !isRight || method !== 'INVITE') return undefined;
    this.#retransmitTimer?.cancel();
    return this.#queue.shift();
  }

  proceed(): void {
    if (this.#isStopped) return;
    if (this.#then && !this.#holdsMedia) this.#then();
    else this.#sendFirst();
  }

  /** Runs `action` once no response with SDP waits for a PRACK, since a 2xx must not overtake such a response. */
  whenFree(action: () => void): void {
    if (this.#holdsMedia) this.#then = action;
    else action();
  }

  /** Call when the final response has been sent. A PRACK that crosses it is still matched. */
  stop(): void {
    this.#isStopped = true;
    this.#retransmitTimer?.cancel();
    this.#queue.splice(1);
  }

  get #holdsMedia(): boolean {
    return this.#queue.some(({ response }) => response.body);
  }

  #sendFirst(): void {
    if (!this.#queue[0]) return;
    const { dialogue, response } = this.#queue[0];
    const invite = this.#invite;
    const rseq = (this.#rseqs.get(dialogue) ?? randomInt(2 ** 30)) + 1;
    const lines = header('Require', '100rel') + header('RSeq', rseq) + (response.lines ?? '');
    const bytes = invite.write({ ...response, lines }, dialogue.localTag);
    this.#rseqs.set(dialogue, rseq);
    this.#retransmitTimer = new RetransmitTimer(
      this.#clock,
      Infinity,
      () => invite.transaction?.sendAgain(bytes),
      this.#gaveUp,
    );
    invite.send(response.code, bytes);
  }
}
