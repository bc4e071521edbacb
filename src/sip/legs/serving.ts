import type { Request, Response } from '../../../sandbox/contract/message.ts';
import { toBytes, MAX_MESSAGE_BYTES, type Bytes } from '../syntax/message.ts';
import { header, type OwnResponse } from '../syntax/write.ts';
import type { Incoming, SipRefusal } from '../transaction/incoming.ts';
import { contactAt, takesContact } from '../transaction/layer.ts';
import { Repeater, T2 } from '../transaction/repeater.ts';
import type { AwaitedAck } from './acks.ts';
import { ALLOW, SUPPORTED } from './capabilities.ts';
import type { SipDialogue } from './dialogue.ts';
import type { Leg } from './leg.ts';
import { tooBrief } from './session-timer.ts';

const MAX_PHRASE = 256;

/** A request of the peer's that the stack has yet to answer. */
export interface Served {
  incoming: Incoming;
  /** As the stack knows it. */
  cseq: number;
  /** Takes the place of {@link Serving.send}. */
  respond?: (response: Response) => void;
  dialogue?: SipDialogue;
}

/** The half of a leg that takes the peer's requests and sends the stack's responses. */
export class Serving {
  readonly #leg: Leg;
  #served: readonly Served[] = [];
  #awaited: AwaitedAck | undefined;

  constructor(leg: Leg) {
    this.#leg = leg;
  }

  get awaitsAck(): boolean {
    return this.#awaited !== undefined;
  }

  /** Takes a request within a dialogue (RFC 3261 §12.2.2). */
  receive(incoming: Incoming, dialogue: SipDialogue): void {
    const leg = this.#leg;
    const { request, flow } = incoming;
    const { method } = request;
    incoming.watch(leg.tap);
    if (method === 'ACK') return this.#receiveAck(incoming);
    // A BYE is the one request that frees more than it takes, but only the first time.
    const overload = method === 'BYE' && request.cseq > dialogue.remoteCseq ? undefined : leg.party.refusal(false);
    if (overload) return incoming.refuse(overload);
    incoming.accept(leg.party.tenant);
    if (request.cseq <= dialogue.remoteCseq) return incoming.refuse({ code: 500, reason: 'CSeq is out of order' });
    dialogue.remoteCseq = request.cseq;
    if (method === 'BYE') return this.#receiveBye(incoming, dialogue);
    const refusal = leg.isClosed || leg.asking.isLeaving ? { code: 481 } : this.#conflict(incoming);
    if (refusal) return incoming.refuse(refusal);
    if (dialogue.hop.flow?.isOpen === false) {
      dialogue.hop = { ...dialogue.hop, flow };
      leg.watchFlow(flow);
    }
    if (method === 'PRACK') return leg.receivePrack(incoming, dialogue);
    if (method === 'INVITE') incoming.respond({ code: 100 });
    this.pass({ incoming, dialogue }, leg.translate(request, dialogue));
  }

  /** Gives the stack a request, whose responses then come to {@link respond}. */
  pass(request: Omit<Served, 'cseq'>, message: Request): void {
    const leg = this.#leg;
    const { incoming } = request;
    this.#served = [...this.#served, { ...request, cseq: message.CSeq }];
    if (message.Type === 'INVITE') {
      incoming.accept(leg.party.tenant).onCancel = (cancel) =>
        this.pass({ incoming: cancel }, { ...leg.translate(cancel.request), RelatedID: message.CSeq });
    }
    leg.pass(message);
  }

  respond(response: Response): void {
    const served = this.#served.find(({ cseq }) => cseq === response.CSeq);
    if (!served) return;
    if (response.Code >= 200) this.#served = this.#served.filter((other) => other !== served);
    if (served.respond) served.respond(response);
    else this.send(served, this.translate(served.incoming, response));
  }

  /** One that is too large to send becomes a 500. */
  translate(
    { request, flow }: Incoming,
    response: Response,
    ownLines: Bytes = '',
    contactParams: Bytes = '',
  ): OwnResponse {
    const { party } = this.#leg;
    const { method } = request;
    const { Code: code, Desc } = response;
    const { lines, body } = party.contentOf(response, method);
    if (code < 300 && takesContact(method))
      ownLines += header('Contact', contactAt(flow.local, /^sips:/i.test(request.uri), contactParams));
    if ((code >= 200 && code < 300 && (method === 'INVITE' || method === 'OPTIONS')) || code === 405)
      ownLines += ALLOW + SUPPORTED;
    const echoed = request.headers.lines.reduce((sum, [name, value]) => sum + name.length + value.length + 4, 0);
    if (echoed + ownLines.length + lines.length + body.length > MAX_MESSAGE_BYTES - 2 * MAX_PHRASE) {
      party.warn('oversized', `a ${code} response is too large for SIP`);
      return { code: code < 200 ? 100 : 500 };
    }
    const phrase = typeof Desc === 'string' && Desc.length < MAX_PHRASE ? toBytes(Desc) : undefined;
    return { code, phrase, lines: ownLines + lines, body };
  }

  /** `tag` is for a request that has made no dialogue yet. */
  send({ incoming, cseq, dialogue }: Omit<Served, 'respond'>, response: OwnResponse, tag?: Bytes): void {
    const leg = this.#leg;
    const { request, flow } = incoming;
    const { method } = request;
    const isAccepted = response.code >= 200 && response.code < 300;
    // A provisional response to anything but INVITE only delays the final one (RFC 4320 §4.1).
    if (response.code < 200 && method !== 'INVITE') return;
    if (!isAccepted || (method !== 'INVITE' && method !== 'UPDATE')) return incoming.respond(response, tag);

    if (dialogue) leg.retarget(dialogue, request, flow);
    if (dialogue && leg.isConfirmed) leg.watchFlow();
    const timerLines = leg.isConfirmed ? leg.sessionTimer.accept(request) : '';
    const bytes = incoming.write({ ...response, lines: timerLines + (response.lines ?? '') }, tag);
    leg.asking.described(response);
    incoming.send(response.code, bytes);
    if (method !== 'INVITE') return;
    const { transaction } = incoming;
    const gaveUp = (): void => {
      leg.asking.expire();
      this.#stopAwaiting();
    };
    this.#awaited?.repeater.cancel();
    this.#awaited = {
      sipCseq: request.cseq,
      cseq,
      bringsAnswer: request.body === '' && Boolean(response.body),
      repeater: new Repeater(leg.context.clock, T2, () => transaction?.sendAgain(bytes), gaveUp),
    };
  }

  /** The stack has answered all that it was given, unless it never took the dialogue. */
  close(): void {
    for (const { incoming } of this.#served) incoming.refuse({ code: 481 });
    this.#served = [];
  }

  /** Frees what is kept, with nothing more sent. */
  abandon(): void {
    this.#awaited?.repeater.cancel();
  }

  /** Offers that cross: RFC 3261 §14.2, RFC 3311 §5.2, and RFC 5407 §3.1.5 and §3.3.2. */
  #conflict({ request }: Incoming): SipRefusal | undefined {
    const { method } = request;
    if (method !== 'INVITE' && method !== 'UPDATE') return undefined;
    if (method === 'UPDATE' && request.body === '') return tooBrief(request);
    const { isConfirmed, asking } = this.#leg;
    const clashes = ({ incoming: { request: open } }: Served): boolean =>
      open.method === 'INVITE' ? method === 'INVITE' || isConfirmed : open.method === 'UPDATE' && open.body !== '';
    if (this.#served.some(clashes) || (method === 'INVITE' && !isConfirmed && !this.#leg.ownsCallId))
      return { code: 500, retryAfter: Math.floor(Math.random() * 11) };
    return this.#awaited?.bringsAnswer || asking.hasOpenOffer ? { code: 491 } : tooBrief(request);
  }

  #receiveAck({ request }: Incoming): void {
    const leg = this.#leg;
    const awaited = this.#awaited;
    if (awaited?.sipCseq !== request.cseq) return;
    if (!leg.isClosed) leg.pass({ ...leg.translate(request), RelatedID: awaited.cseq });
    this.#stopAwaiting();
  }

  #receiveBye(bye: Incoming, dialogue: SipDialogue): void {
    const leg = this.#leg;
    if (leg.dialogues.length > 1) {
      // It ends one early dialogue, and the INVITE goes on (RFC 3261 §15).
      leg.dialogues = leg.dialogues.filter((other) => other !== dialogue);
      return bye.respond({ code: 200 });
    }
    leg.asking.peerHasLeft();
    if (leg.isClosed) bye.respond({ code: 200 });
    else this.pass({ incoming: bye }, leg.translate(bye.request));
    // It has had the 2xx, or wants it no more (RFC 5407 §3.1.3).
    this.#stopAwaiting();
  }

  #stopAwaiting(): void {
    this.#awaited?.repeater.cancel();
    this.#awaited = undefined;
    this.#leg.asking.proceed();
    this.#leg.settle();
  }
}
