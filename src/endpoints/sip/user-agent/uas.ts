import type { Request, Response } from '../../../../sandbox/contract/protocol/message.ts';
import { carriesOffers } from '../../../../sandbox/contract/protocol/sdp.ts';
import { MAX_MESSAGE_BYTES, toBytes, type Bytes } from '../syntax/message.ts';
import { header, type OwnResponse } from '../syntax/write.ts';
import type { IncomingRequest, SipRefusal } from '../transaction/incoming-request.ts';
import { contactAt, takesContact } from '../transaction/layer.ts';
import { RetransmitTimer, T2 } from '../transaction/retransmit-timer.ts';
import type { AwaitedAck } from './acks.ts';
import { allowFor, SUPPORTED } from './capabilities.ts';
import type { SipDialogue } from './dialogue.ts';
import { checkMinSe } from './session-timer.ts';
import type { SipUserAgent } from './user-agent.ts';

const MAX_PHRASE = 256;

/** A request of the peer's that the stack has yet to answer. */
export interface Served {
  incoming: IncomingRequest;
  /** The `CSeq` as the stack knows it. */
  cseq: number;
  /** If set, it is called instead of {@link Uas.send}. */
  respond?: (response: Response) => void;
  dialogue?: SipDialogue;
}

/** The server half of a user agent. It takes the peer's requests and sends the stack's responses. */
export class Uas {
  readonly #agent: SipUserAgent;
  #served: readonly Served[] = [];
  #awaited: AwaitedAck | undefined;

  constructor(agent: SipUserAgent) {
    this.#agent = agent;
  }

  get awaitsAck(): boolean {
    return this.#awaited !== undefined;
  }

  /** Takes a request within a dialogue (RFC 3261 §12.2.2). */
  receive(incoming: IncomingRequest, dialogue: SipDialogue): void {
    const agent = this.#agent;
    const { request, flow } = incoming;
    const { method } = request;
    incoming.watch(agent.tap);
    if (method === 'ACK') return this.#receiveAck(incoming);
    // A BYE frees resources, so it is exempt from overload control, provided that its `CSeq` is new.
    const overload = method === 'BYE' && request.cseq > dialogue.remoteCseq ? undefined : agent.endpoint.refusal(false);
    if (overload) return incoming.refuse(overload);
    incoming.accept(agent.endpoint.tenant);
    if (request.cseq <= dialogue.remoteCseq) return incoming.refuse({ code: 500, reason: 'CSeq is out of order' });
    dialogue.remoteCseq = request.cseq;
    if (method === 'BYE') return this.#receiveBye(incoming, dialogue);
    const refusal = agent.isClosed || agent.uac.isLeaving ? { code: 481 } : this.#conflict(incoming);
    if (refusal) return incoming.refuse(refusal);
    if (dialogue.hop.flow?.isOpen === false && agent.mayUse({ flow })) {
      dialogue.hop = { ...dialogue.hop, flow };
      agent.watchFlow(flow);
      agent.changed();
    }
    if ((method === 'SUBSCRIBE' || method === 'NOTIFY') && agent.isSubscription) {
      // Both are target refresh requests (RFC 6665 §3.1, §3.2).
      agent.retarget(dialogue, request, flow);
      agent.watchFlow();
    }
    if (method === 'PRACK') return agent.receivePrack(incoming, dialogue);
    if (method === 'INVITE') incoming.respond({ code: 100 });
    this.pass({ incoming, dialogue }, agent.translate(request, dialogue));
  }

  /** Gives the stack a request, whose responses then come to {@link respond}. */
  pass(request: Omit<Served, 'cseq'>, message: Request): void {
    const agent = this.#agent;
    const { incoming } = request;
    this.#served = [...this.#served, { ...request, cseq: message.CSeq }];
    incoming.transaction?.follow(agent.roaming);
    if (message.Type === 'INVITE') {
      incoming.accept(agent.endpoint.tenant).onCancel = (cancel) =>
        this.pass({ incoming: cancel }, { ...agent.translate(cancel.request), RelatedID: message.CSeq });
    }
    agent.pass(message);
  }

  respond(response: Response): void {
    if (this.#agent.refresh.takes(response)) return;
    const served = this.#served.find(({ cseq }) => cseq === response.CSeq);
    if (!served) return;
    if (response.Code >= 200) this.#served = this.#served.filter((other) => other !== served);
    if (served.respond) served.respond(response);
    else this.send(served, this.translate(served.incoming, response));
  }

  /** Converts the stack's response to SIP. A final response that is too large to send becomes a 500. */
  translate(
    { request, flow }: IncomingRequest,
    given: Response,
    ownLines: Bytes = '',
    contactParams: Bytes = '',
  ): OwnResponse {
    const { endpoint } = this.#agent;
    const { method } = request;
    const response = endpoint.asOurs(given);
    const { Code: code, Desc } = response;
    const { lines, body } = endpoint.contentOf(response, method);
    if (code < 300 && takesContact(method))
      ownLines += header('Contact', contactAt(flow.local, /^sips:/i.test(request.uri), contactParams));
    if ((code >= 200 && code < 300 && (method === 'INVITE' || method === 'OPTIONS')) || code === 405)
      ownLines += (this.#agent.allow = allowFor(response.Allow)) + SUPPORTED;
    else if (code < 200 && response.Allow != null) ownLines += allowFor(response.Allow);
    const echoed = request.headers.lines.reduce((sum, [name, value]) => sum + name.length + value.length + 4, 0);
    if (echoed + ownLines.length + lines.length + body.length > MAX_MESSAGE_BYTES - 2 * MAX_PHRASE) {
      endpoint.warn('oversized', `a ${code} response is too large for SIP`);
      return { code: code < 200 ? 100 : 500 };
    }
    const phrase = typeof Desc === 'string' && Desc.length < MAX_PHRASE ? toBytes(Desc) : undefined;
    return { code, phrase, lines: ownLines + lines, body };
  }

  /** `tag` is for a request that has made no dialogue yet. */
  send({ incoming, cseq, dialogue }: Omit<Served, 'respond'>, given: OwnResponse, tag?: Bytes): void {
    const agent = this.#agent;
    const { request, flow } = incoming;
    const { method } = request;
    const isAccepted = given.code >= 200 && given.code < 300;
    const media = isAccepted && carriesOffers(method) ? (dialogue ?? agent.dialogues[0])?.media : undefined;
    const response = media?.inOrder(given) ?? given;
    // Only a re-INVITE can make an offer in its 2xx once the first exchange is over.
    const isOffer = method === 'INVITE' && request.body === '' && Boolean(response.body);
    const bringsAnswer = isOffer && (dialogue !== undefined || media?.state !== 'agreed');
    if (dialogue) media?.received(request.body);
    media?.sent(response);
    if (dialogue && media && response.body) agent.refresh.supersede();
    // A provisional response to anything but INVITE only delays the final one (RFC 4320 §4.1).
    if (response.code < 200 && method !== 'INVITE') return;
    // We send no provisional response to a re-INVITE reliably, so one that would have to be is left out.
    if (response.code < 200 && request.headers.lists('Require', '100rel')) return;
    if (!isAccepted || (method !== 'INVITE' && method !== 'UPDATE')) return incoming.respond(response, tag);

    if (dialogue) agent.retarget(dialogue, request, flow);
    if (dialogue && agent.isConfirmed) agent.watchFlow();
    const timerLines = agent.isConfirmed ? agent.sessionTimer.accept(request) : '';
    const bytes = incoming.write({ ...response, lines: timerLines + (response.lines ?? '') }, tag);
    incoming.send(response.code, bytes);
    if (method !== 'INVITE') return;
    const { transaction } = incoming;
    const gaveUp = (): void => {
      agent.endpoint.timedOut('Timer H', 'a call ends, since a SIP peer has not acknowledged a 2xx');
      agent.handle?.expire();
      this.#stopAwaiting();
    };
    this.#awaited?.retransmitTimer.cancel();
    this.#awaited = {
      sipCseq: request.cseq,
      cseq,
      bringsAnswer,
      retransmitTimer: new RetransmitTimer(agent.context.clock, T2, () => transaction?.sendAgain(bytes), gaveUp),
    };
  }

  /** Refuses the open requests. There are some only if the stack never accepted the dialogue. */
  close(): void {
    for (const { incoming } of this.#served) incoming.refuse({ code: 481 });
    this.#served = [];
  }

  /** Stops retransmitting the 2xx, and sends nothing more. */
  abandon(): void {
    this.#awaited?.retransmitTimer.cancel();
  }

  /** Forgets the open requests, so that their retransmissions can reach the host that has the dialogue next. */
  relinquish(): void {
    for (const { incoming } of this.#served) incoming.transaction?.end();
    this.abandon();
    this.#served = [];
    this.#awaited = undefined;
  }

  /** Checks for glare: RFC 3261 §14.2, RFC 3311 §5.2, and RFC 5407 §3.1.5 and §3.3.2. */
  #conflict({ request }: IncomingRequest): SipRefusal | undefined {
    const { method } = request;
    if (method !== 'INVITE' && method !== 'UPDATE') return undefined;
    if (method === 'UPDATE' && request.body === '') return checkMinSe(request);
    const { isConfirmed, uac } = this.#agent;
    const clashes = ({ incoming: { request: open } }: Served): boolean =>
      open.method === 'INVITE' ? method === 'INVITE' || isConfirmed : open.method === 'UPDATE' && open.body !== '';
    if (this.#served.some(clashes) || (method === 'INVITE' && !isConfirmed && !this.#agent.ownsCallId))
      return { code: 500, retryAfter: Math.floor(Math.random() * 11) };
    return this.#awaited?.bringsAnswer || uac.hasOpenOffer ? { code: 491 } : checkMinSe(request);
  }

  #receiveAck({ request }: IncomingRequest): void {
    const agent = this.#agent;
    const awaited = this.#awaited;
    if (awaited?.sipCseq !== request.cseq) return;
    if (awaited.bringsAnswer) agent.dialogues[0]?.media.received(request.body);
    if (!agent.isClosed) agent.pass({ ...agent.translate(request), RelatedID: awaited.cseq });
    this.#stopAwaiting();
  }

  #receiveBye(bye: IncomingRequest, dialogue: SipDialogue): void {
    const agent = this.#agent;
    if (agent.dialogues.length > 1) {
      // The BYE ends one early dialogue, and the INVITE goes on (RFC 3261 §15).
      agent.dialogues = agent.dialogues.filter((other) => other !== dialogue);
      return bye.respond({ code: 200 });
    }
    agent.uac.peerHasLeft();
    if (agent.isClosed) bye.respond({ code: 200 });
    else this.pass({ incoming: bye }, agent.translate(bye.request));
    // The peer has received our 2xx, or no longer wants it (RFC 5407 §3.1.3).
    this.#stopAwaiting();
  }

  #stopAwaiting(): void {
    this.#awaited?.retransmitTimer.cancel();
    this.#awaited = undefined;
    this.#agent.uac.proceed();
    this.#agent.settle();
  }
}
