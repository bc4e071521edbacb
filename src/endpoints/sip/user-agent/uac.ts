import type { Request } from '../../../../sandbox/contract/protocol/message.ts';
import { carriesOffers } from '../../../../sandbox/contract/protocol/sdp.ts';
import { responseTo } from '../../../../sandbox/contract/protocol/status.ts';
import { toText, type SipMessage } from '../syntax/message.ts';
import { header, type Content } from '../syntax/write.ts';
import { OwedAck } from './acks.ts';
import { requestIn, type SipDialogue } from './dialogue.ts';
import { RetryingRequest, type Result } from './retrying-request.ts';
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

/** The methods of the INVITE usage, whose 481 ends the call. That of another method ends only its own usage (RFC 5057 §5.1). */
const OF_THE_CALL = ['INVITE', 'UPDATE', 'INFO'];

const MAX_BACKLOG = 16;

const UPDATE_LINES = header('Supported', 'timer');

/** The client half of a user agent. It sends requests within a dialogue, and takes the responses. */
export class Uac {
  /** Whether a BYE has been sent or received, or is waiting to be sent. */
  isLeaving = false;
  readonly #agent: SipUserAgent;
  #open: readonly Open[] = [];
  #owed: { cseq: number; ack: OwedAck } | undefined;
  #heldBye: (() => void) | undefined;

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
    const isUpdate = isSpare || method === 'UPDATE';
    // A peer that knows no UPDATE gets its offer in a re-INVITE.
    const isReinvite = isUpdate && content.body !== '' && agent.isConfirmed && agent.allowsUpdate === false;
    const sent = isReinvite ? 'INVITE' : isUpdate ? 'UPDATE' : method;
    if (makesOffer(sent, content) && this.hasOpenOffer) return this.#answerLater(asked, 491);
    const start = (): void =>
      this.request(dialogue, sent, { ...content, lines: (rack ?? '') + content.lines }, asked.CSeq, (result) => {
        if (isReinvite && result.code >= 200) this.#owed?.ack.send();
        if (!isReinvite || result.code >= 200) this.report(asked, result, dialogue);
      });
    this.isLeaving ||= method === 'BYE';
    if (method === 'BYE') agent.sessionTimer.stop();
    // A BYE must not overtake our 2xx (RFC 3261 §15).
    if (method === 'BYE' && agent.uas.awaitsAck) this.#heldBye = start;
    else start();
  }

  /** Sends a request within a dialogue. `cseq` is the stack's number for it, or 0 if the stack did not send it. */
  request(dialogue: SipDialogue, method: string, given: Content, cseq = 0, report?: (result: Result) => void): void {
    const agent = this.#agent;
    const isRefresh = method === 'INVITE' || method === 'UPDATE';
    const { media } = dialogue;
    const content = carriesOffers(method) ? media.inOrder(given) : given;
    const lines = (method === 'INVITE' ? agent.allow : '') + (isRefresh ? UPDATE_LINES : '') + content.lines;
    const request = requestIn(dialogue, agent.callId, method, agent.nextCseq(), { ...content, lines });
    let ack: OwedAck | undefined;
    this.#owed?.ack.hasten();
    const retrying = new RetryingRequest(agent, agent.hopOf(dialogue), request, (result) => {
      const { code, response, flow } = result;
      if (ack) return ack.retransmit();
      if (code >= 200) this.remove(open);
      if (method === 'UPDATE' && (code === 405 || code === 501)) agent.allowsUpdate = false;
      if (code >= 200 && code < 300 && response && carriesOffers(method)) {
        media.sent(content);
        if (content.body !== '' || method === 'INVITE') media.received(response.body);
      }
      if (code >= 200 && code < 300 && isRefresh && response && flow) {
        agent.retarget(dialogue, response, flow, dialogue.hop);
        if (cseq !== 0) agent.refresh.supersede();
        if (agent.isConfirmed) agent.sessionTimer.accepted(response);
        if (method === 'INVITE') ack = this.owe(cseq, dialogue, retrying, response, content.body === '');
      }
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
    const { handle } = agent;
    if (!handle?.awaits(asked.CSeq)) return;
    const message = responseTo(asked, code);
    if (response?.phrase) message.Desc = toText(response.phrase);
    if (response) agent.copy(response, message, dialogue);
    agent.pass(Object.assign(message, extra));
    // The peer has said that it knows no such call (RFC 3261 §12.2.1.2).
    if (code === 481 && agent.isConfirmed && OF_THE_CALL.includes(response?.method ?? '')) agent.handle?.expire();
  }

  /** Call when the peer has moved. */
  resendAck(): void {
    this.#owed?.ack.resend();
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

  close(): void {
    this.#owed?.ack.send();
    for (const open of this.#open) open.cancel();
  }

  /** The open requests are left to finish, and their responses are ignored. */
  relinquish(): void {
    this.#open = [];
    this.#heldBye = undefined;
  }

  /** Answers in a microtask, because the stack must not be called back synchronously. */
  #answerLater(asked: Asked, code: number): void {
    const agent = this.#agent;
    queueMicrotask(() => agent.handle?.awaits(asked.CSeq) && agent.pass(responseTo(asked, code)));
  }
}
