import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../base/clock.ts';
import type { Dialogue } from './dialogue.ts';
import { LONGEST_RING_MS } from './interfaces.ts';
import { weightOf } from './weight.ts';

type State =
  | 'trying' // any request but INVITE
  | 'inviting'
  | 'cancelling' // an INVITE for which we have sent CANCEL
  | 'abandoned' // an INVITE that we have reported as failed to its sender; the peer may still send a 2xx
  | 'closed';

/** `provisional`, `success` and `failure` are the peer's responses. The others are our own events. */
type Input = 'provisional' | 'success' | 'failure' | 'timeout' | 'cancel' | 'giveUp' | 'peerGone';

type Action =
  | 'report' // give the sender the peer's response, or one that we made in its place
  | 'report487'
  | 'sendAck'
  | 'sendCancel'
  | 'undoCall'
  | 'withdraw'
  | 'prTimer' // restart the timer with this duration
  | 'transTimer';

const TABLE: Record<State, Partial<Record<Input, [next: State, ...actions: Action[]]>>> = {
  trying: {
    provisional: ['trying', 'report'],
    success: ['closed', 'report'],
    failure: ['closed', 'report'],
    timeout: ['closed', 'withdraw', 'report'],
    peerGone: ['closed', 'report'],
  },
  inviting: {
    provisional: ['inviting', 'prTimer', 'report'],
    success: ['closed', 'report'],
    failure: ['closed', 'sendAck', 'report'],
    timeout: ['abandoned', 'sendCancel', 'prTimer', 'report'],
    cancel: ['cancelling', 'transTimer'],
    giveUp: ['abandoned', 'transTimer', 'report487'],
    peerGone: ['closed', 'report'],
  },
  cancelling: {
    success: ['closed', 'sendAck', 'undoCall', 'report487'],
    failure: ['closed', 'sendAck', 'report'],
    timeout: ['abandoned', 'prTimer', 'report487'],
    giveUp: ['abandoned', 'report487'],
    peerGone: ['closed', 'report487'],
  },
  abandoned: {
    success: ['closed', 'sendAck', 'undoCall'],
    failure: ['closed', 'sendAck'],
    timeout: ['closed'],
    peerGone: ['closed'],
  },
  closed: {},
};

/** Receives the final status of a request that the stack made itself, or `undefined` if the request timed out. */
export type Outcome = (code: number | undefined) => void;

/** Our request that waits for its final response (RFC 3261 §17.1, without retransmissions). */
export class ClientTransaction {
  readonly request: Request;
  readonly weight: number;
  readonly #dialogue: Dialogue;
  /** Who gets the response. A number is the `CSeq` that the dialogue's owner chose. A function is part of the stack. */
  readonly #sender: number | Outcome | undefined;
  readonly #startsSession: boolean;
  readonly #startedAt: number;
  #state: State;
  #timer: Timer | undefined;

  constructor(dialogue: Dialogue, request: Request, sender?: number | Outcome) {
    this.request = request;
    this.weight = weightOf(request);
    this.#dialogue = dialogue;
    this.#sender = sender;
    this.#state = request.Type === 'INVITE' ? 'inviting' : 'trying';
    this.#startsSession = request.Type === 'INVITE' && dialogue.session?.state === 'calling';
    this.#startedAt = dialogue.context.clock.now();
    this.#wait(request.Type === 'INVITE' ? 'prTimer' : 'transTimer');
  }

  /** The `CSeq` under which the owner will be given the response, if it still waits for one. */
  get awaitedAs(): number | undefined {
    return this.isAwaited ? (this.#sender as number) : undefined;
  }

  /** Whether the dialogue's owner still waits for the final response. */
  get isAwaited(): boolean {
    return typeof this.#sender === 'number' && this.#state !== 'abandoned';
  }

  receive(response: Response, text: string | undefined): void {
    const { Code } = response;
    this.#handle(Code < 200 ? 'provisional' : Code < 300 ? 'success' : 'failure', response, text);
  }

  /** Sends the owner's CANCEL, or one of ours, unless a CANCEL has already been sent. */
  cancel(cancel?: Request): void {
    if (this.#state !== 'inviting') return;
    this.#dialogue.sendRelated('CANCEL', this.request.CSeq, cancel);
    this.#handle('cancel', this.#standIn(487));
  }

  /** The session is over, so a pending INVITE has failed whatever the peer will say. */
  giveUp(): void {
    this.#handle('giveUp', this.#standIn(487));
  }

  /** No response can arrive any more, so the request fails with `code`. */
  fail(code: number): void {
    this.#handle('peerGone', this.#standIn(code));
  }

  #handle(input: Input, response: Response, text?: string): void {
    const transition = TABLE[this.#state][input];
    if (!transition) return;
    this.#state = transition[0];
    if (this.#state === 'closed') {
      this.#timer?.cancel();
      this.#dialogue.sent.remove(this);
    }
    for (let step = 1; step < transition.length; step++) this.#act(transition[step] as Action, input, response, text);
  }

  #act(action: Action, input: Input, response: Response, text: string | undefined): void {
    const dialogue = this.#dialogue;
    switch (action) {
      case 'report':
        return this.#report(input, response, text);
      case 'report487':
        return this.#report(input, this.#standIn(487), undefined);
      case 'sendAck':
        return dialogue.sendRelated('ACK', this.request.CSeq);
      case 'sendCancel':
        return dialogue.sendRelated('CANCEL', this.request.CSeq);
      case 'undoCall':
        // The peer has accepted what we no longer want (RFC 5407 §3.1.2). After a re-INVITE the call is still wanted.
        if (this.#startsSession) dialogue.sendOwn('BYE');
        else dialogue.owner?.acceptedLate?.(this.request, response);
        return;
      case 'withdraw':
        // The sender is told that the request failed and may retry, so the request must not reach the peer later. A
        // request with no sender, such as a BYE, should still reach it.
        if (this.#sender !== undefined) dialogue.peer.withdraw(this.request);
        return;
      case 'prTimer':
      case 'transTimer':
        return this.#wait(action);
    }
  }

  #report(input: Input, response: Response, text: string | undefined): void {
    const { Type: method, CSeq } = this.request;
    const sender = this.#sender;
    if (response.Code >= 200) this.#dialogue.subscription?.concluded(this.request, response);
    if (typeof sender === 'number' && response.Code !== 100)
      this.#dialogue.owner?.deliver(response, method, sender, text);
    if (response.Code < 200) return;
    if (method === 'INVITE') this.#dialogue.session?.inviteConcluded(CSeq, response.Code);
    if (typeof sender === 'function' && input !== 'peerGone') sender(input === 'timeout' ? undefined : response.Code);
  }

  #standIn(code: number): Response {
    return responseTo(this.request, code);
  }

  #wait(timer: 'prTimer' | 'transTimer', ms = this.#dialogue.context.timersOf(this.#dialogue.peer)[timer]): void {
    const dialogue = this.#dialogue;
    const { context } = dialogue;
    this.#timer?.cancel();
    this.#timer = context.clock.after(ms, () => {
      const ringMs = this.#startsSession && this.#state === 'inviting' ? (dialogue.owner?.ringMs ?? 0) : 0;
      const left = this.#startedAt + Math.min(ringMs, LONGEST_RING_MS) - context.clock.now();
      if (left >= 1) return this.#wait(timer, Math.ceil(left));
      if (this.#state !== 'abandoned')
        context.timedOut(dialogue, timer, `a peer has not answered ${this.request.Type} in time`);
      this.#handle('timeout', this.#standIn(408));
      dialogue.settle();
    });
  }
}
