import type { Request } from '../../../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../../../sandbox/contract/protocol/status.ts';
import { toText, type SipMessage } from '../syntax/message.ts';
import { header, NO_CONTENT, type Content } from '../syntax/write.ts';
import { OwedAck } from './acks.ts';
import { ALLOW } from './capabilities.ts';
import { requestIn, type SipDialogue } from './dialogue.ts';
import { RetryingRequest, type Result } from './retrying-request.ts';
import type { Timed } from './session-timer.ts';
import type { SipUserAgent } from './user-agent.ts';

/** Enough of a request of the stack's to make its responses. */
export type Asked = Pick<Request, 'From' | 'To' | 'DialogueID' | 'CSeq'>;

export const askedOf = ({ From, To, DialogueID, CSeq }: Request): Asked => ({ From, To, DialogueID, CSeq });

/** A request that has no final response yet. */
export interface Open {
  /** As the stack knows it; 0 for one of the leg's own. */
  cseq: number;
  isOffer: boolean;
  cancel(content?: Content): void;
}

/** An INVITE with no body asks for one, which is the same to any other. */
const makesOffer = (method: string, { body }: Content): boolean =>
  method === 'INVITE' || (method === 'UPDATE' && body !== '');

const MAX_BACKLOG = 16;

const UPDATE_LINES = header('Supported', 'timer');

/** The half of a leg that sends requests, the stack's and its own refreshes, and takes the peer's responses. */
export class Uac implements Timed {
  /** A BYE has gone or come, or waits to go. */
  isLeaving = false;
  readonly #agent: SipUserAgent;
  #open: readonly Open[] = [];
  #owed: { cseq: number; ack: OwedAck } | undefined;
  #heldBye: (() => void) | undefined;
  /** Our session description, which a refresh by re-INVITE repeats. */
  #description = NO_CONTENT;

  constructor(agent: SipUserAgent) {
    this.#agent = agent;
  }

  get hasOpenOffer(): boolean {
    return this.#open.some(({ isOffer }) => isOffer);
  }

  get isBacklogged(): boolean {
    return this.#open.length >= MAX_BACKLOG;
  }

  send(request: Request): void {
    const agent = this.#agent;
    const { Type: method, RelatedID } = request;
    const content = agent.endpoint.contentOf(request, method);
    if (method === 'ACK') {
      if (this.#owed?.cseq !== RelatedID) return;
      this.described(content);
      return this.#owed?.ack.send(content);
    }
    const asked = askedOf(request);
    if (method === 'CANCEL') {
      this.#open.find(({ cseq }) => cseq === RelatedID)?.cancel(content);
      return this.#answerLater(asked, 200);
    }
    const dialogue = agent.dialogueFor(request);
    // The leg has sent most PRACKs itself. A new offer in the plugin's can as well go in an UPDATE.
    const rack = dialogue && method === 'PRACK' ? agent.takeOwedPrack(dialogue) : undefined;
    const isSpare = method === 'PRACK' && rack === undefined;
    if (isSpare && content.body === '') return this.#answerLater(asked, 200);
    if (!dialogue) return this.#answerLater(asked, 481);
    const sent = isSpare ? 'UPDATE' : method;
    if (makesOffer(sent, content) && this.hasOpenOffer) return this.#answerLater(asked, 491);
    const start = (): void =>
      this.request(dialogue, sent, { ...content, lines: (rack ?? '') + content.lines }, asked.CSeq, (result) =>
        this.report(asked, result, dialogue),
      );
    this.isLeaving ||= method === 'BYE';
    if (method === 'BYE') agent.sessionTimer.stop();
    // A BYE must not overtake our 2xx (RFC 3261 §15).
    if (method === 'BYE' && agent.uas.awaitsAck) this.#heldBye = start;
    else start();
  }

  /** Sends a request within a dialogue. `cseq` is the stack's, if it is the stack's request. */
  request(dialogue: SipDialogue, method: string, content: Content, cseq = 0, report?: (result: Result) => void): void {
    const agent = this.#agent;
    const isRefresh = method === 'INVITE' || method === 'UPDATE';
    const lines = (method === 'INVITE' ? ALLOW : '') + (isRefresh ? UPDATE_LINES : '') + content.lines;
    const request = requestIn(dialogue, agent.callId, method, agent.nextCseq(), { ...content, lines });
    let ack: OwedAck | undefined;
    this.#owed?.ack.hasten();
    const retrying = new RetryingRequest(agent, agent.hopOf(dialogue), request, (result) => {
      const { code, response, flow } = result;
      if (ack) return ack.repeat();
      if (code >= 200) this.remove(open);
      if (code >= 200 && code < 300 && isRefresh && response && flow) {
        agent.retarget(dialogue, response, flow, dialogue.hop);
        this.described(content);
        if (agent.isConfirmed) agent.sessionTimer.accepted(response);
        if (method === 'INVITE') ack = this.owe(cseq, dialogue, retrying, response, content.body === '');
      }
      if (code >= 200 && code < 300 && method === 'PRACK') this.described(content);
      if (code >= 200 || agent.endpoint.takesResponse()) report?.(result);
    });
    // The others go on being repeated when the stack has stopped waiting.
    const isUrgent = method === 'BYE' || method === 'PRACK';
    const open: Open = {
      cseq,
      isOffer: makesOffer(method, content),
      cancel: (reason) => isUrgent || retrying.cancel(reason),
    };
    this.add(open);
  }

  add(open: Open): void {
    this.#open = [...this.#open, open];
  }

  remove(open: Open): void {
    this.#open = this.#open.filter((other) => other !== open);
  }

  /** Its sender has been told that it has failed. */
  withdraw(cseq: number): void {
    const open = this.#open.find((each) => each.cseq === cseq);
    if (open) queueMicrotask(() => open.cancel());
  }

  /** Notes a 2xx to an INVITE. If the stack will not acknowledge it, the leg does so at once. */
  owe(cseq: number, dialogue: SipDialogue, invite: RetryingRequest, response: SipMessage, isOffer: boolean): OwedAck {
    const ack = new OwedAck(this.#agent, dialogue, invite, response, isOffer);
    if (this.#agent.handle?.awaits(cseq)) this.#owed = { cseq, ack };
    else ack.send();
    return ack;
  }

  /** Gives the stack a response, if it waits for one. `extra` has headers that the leg has worked out. */
  report(asked: Asked, { code, response }: Result, dialogue?: SipDialogue, extra?: object): void {
    const agent = this.#agent;
    if (!agent.handle?.awaits(asked.CSeq)) return;
    const message = responseTo(asked, code);
    if (response?.phrase) message.Desc = toText(response.phrase);
    if (response) agent.copy(response, message, dialogue);
    agent.pass(Object.assign(message, extra));
    // The peer has said that it knows no such call (RFC 3261 §12.2.1.2).
    if (code === 481 && agent.isConfirmed && response?.method !== 'PRACK') this.expire();
  }

  /** Notes content that the peer has accepted from us. */
  described({ lines = '', body }: Partial<Content>): void {
    if (!body) return;
    const type = /^Content-Type: .*\r\n/m.exec(lines)?.[0] ?? '';
    this.#agent.keep(body.length - this.#description.body.length);
    this.#description = { lines: type, body };
  }

  /** Our 2xx waits for its ACK no longer. */
  proceed(): void {
    const bye = this.#heldBye;
    this.#heldBye = undefined;
    bye?.();
  }

  peerHasLeft(): void {
    this.isLeaving = true;
    this.#heldBye = undefined;
    this.#agent.sessionTimer.stop();
  }

  /** RFC 4028 §7.4 and §10. */
  refresh(): void {
    const agent = this.#agent;
    const { sessionTimer, allowsUpdate, dialogues } = agent;
    const pause = agent.ownsCallId ? 2100 + Math.random() * 1900 : Math.random() * 2000;
    if (this.hasOpenOffer || agent.handle?.hasPendingInvite) return sessionTimer.restart(pause);
    // An INVITE with no offer would have us answer one.
    const isUpdate = allowsUpdate || this.#description.body === '';
    const [method, content] = isUpdate ? ['UPDATE', NO_CONTENT] : ['INVITE', this.#description];
    sessionTimer.awaitRefresh();
    this.request(dialogues[0] as SipDialogue, method, content, 0, ({ code, response }) => {
      if (code < 300) return;
      if (code === 408 || code === 481 || (!response && code !== 403)) this.expire();
      else sessionTimer.restart(code === 491 ? pause : undefined);
    });
  }

  /** Ends the call, with a BYE to both sides. */
  expire(): void {
    this.#agent.handle?.expire();
  }

  close(): void {
    this.#owed?.ack.send();
    for (const open of this.#open) open.cancel();
  }

  /** The stack may not be called back at once. */
  #answerLater(asked: Asked, code: number): void {
    const agent = this.#agent;
    queueMicrotask(() => agent.handle?.awaits(asked.CSeq) && agent.pass(responseTo(asked, code)));
  }
}
