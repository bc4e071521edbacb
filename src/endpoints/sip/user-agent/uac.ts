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

/** The fields of a request from the stack that are needed to build its responses. */
export type Asked = Pick<Request, 'From' | 'To' | 'DialogueID' | 'CSeq'>;

export const askedOf = ({ From, To, DialogueID, CSeq }: Request): Asked => ({ From, To, DialogueID, CSeq });

/** A request that has no final response yet. */
export interface Open {
  /** The `CSeq` as the stack knows it; 0 for a request that the user agent makes itself. */
  cseq: number;
  isOffer: boolean;
  cancel(content?: Content): void;
}

/** An INVITE without SDP also opens an offer/answer exchange, so it counts as an offer when we check for glare. */
const makesOffer = (method: string, { body }: Content): boolean =>
  method === 'INVITE' || (method === 'UPDATE' && body !== '');

const MAX_BACKLOG = 16;

const UPDATE_LINES = header('Supported', 'timer');

/** The client half of a user agent. It sends the stack's requests and its own refreshes, and takes the responses. */
export class Uac implements Timed {
  /** Whether a BYE has been sent or received, or is waiting to be sent. */
  isLeaving = false;
  readonly #agent: SipUserAgent;
  #open: readonly Open[] = [];
  #owed: { cseq: number; ack: OwedAck } | undefined;
  #heldBye: (() => void) | undefined;
  /** Our last session description, which a refresh by re-INVITE sends again. */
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
    // The user agent sends most PRACKs itself. If none is owed, an offer in the plugin's PRACK goes in an UPDATE.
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

  /** Sends a request within a dialogue. `cseq` is the stack's number for it, or 0 if the stack did not send it. */
  request(dialogue: SipDialogue, method: string, content: Content, cseq = 0, report?: (result: Result) => void): void {
    const agent = this.#agent;
    const isRefresh = method === 'INVITE' || method === 'UPDATE';
    const lines = (method === 'INVITE' ? ALLOW : '') + (isRefresh ? UPDATE_LINES : '') + content.lines;
    const request = requestIn(dialogue, agent.callId, method, agent.nextCseq(), { ...content, lines });
    let ack: OwedAck | undefined;
    this.#owed?.ack.hasten();
    const retrying = new RetryingRequest(agent, agent.hopOf(dialogue), request, (result) => {
      const { code, response, flow } = result;
      if (ack) return ack.retransmit();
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
    // BYE and PRACK are still retransmitted after the stack has stopped waiting for them.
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

  /** Cancels a request whose sender has already been told that it failed. */
  withdraw(cseq: number): void {
    const open = this.#open.find((each) => each.cseq === cseq);
    if (open) queueMicrotask(() => open.cancel());
  }

  /** Notes a 2xx to an INVITE. If the stack will not acknowledge it, the user agent does so at once. */
  owe(cseq: number, dialogue: SipDialogue, invite: RetryingRequest, response: SipMessage, isOffer: boolean): OwedAck {
    const ack = new OwedAck(this.#agent, dialogue, invite, response, isOffer);
    if (this.#agent.handle?.awaits(cseq)) this.#owed = { cseq, ack };
    else ack.send();
    return ack;
  }

  /** Gives the stack a response, if it waits for one. `extra` has headers that the user agent adds. */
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

  /** Records a session description of ours that the peer has accepted. */
  described({ lines = '', body }: Partial<Content>): void {
    if (!body) return;
    const type = /^Content-Type: .*\r\n/m.exec(lines)?.[0] ?? '';
    this.#agent.keep(body.length - this.#description.body.length);
    this.#description = { lines: type, body };
  }

  /** Call when our 2xx no longer waits for its ACK. Sends the BYE that was held back, if any. */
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
    // With no SDP of ours we use UPDATE, since an INVITE without an offer would oblige us to answer the peer's.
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

  /** Answers in a microtask, because the stack must not be called back synchronously. */
  #answerLater(asked: Asked, code: number): void {
    const agent = this.#agent;
    queueMicrotask(() => agent.handle?.awaits(asked.CSeq) && agent.pass(responseTo(asked, code)));
  }
}
