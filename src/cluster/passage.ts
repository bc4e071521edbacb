import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Request, Response } from '../../sandbox/contract/message.ts';
import { refusalOf, responseTo, type Refusal } from '../../sandbox/contract/status.ts';
import type { Timer } from '../clock.ts';
import type { Diverted, Peer } from '../jsip/parties.ts';
import { MAX_OPEN_TRANSACTIONS } from '../jsip/transaction-list.ts';
import type { ClusterContext } from './context.ts';
import { openOf, type Open, type Standing, type Who } from './entries.ts';
import type { Node } from './node.ts';

const ANCHOR_LOST: Refusal = { code: 503, reason: 'The node that had the dialogue cannot be reached', retryAfter: 1 };

/** How a dialogue stands that begins with this request, before it is passed on. */
export function standingAt({ From, To, DialogueID, 'Request-URI': uri }: Request, direction: 'in' | 'out'): Standing {
  const addresses = direction === 'in' ? { 'Request-URI': From, From: To, To: From } : { 'Request-URI': uri, From, To };
  return { bye: { Type: 'BYE', ...addresses, DialogueID, CSeq: 1 }, isEstablished: false, asked: [], sent: [] };
}

/**
 * The edge's side of a dialogue. It decides nothing while there is an anchor, and only keeps up with what passes, so
 * that it can end the dialogue properly when there is none.
 */
export class Passage implements Diverted {
  readonly id: string;
  readonly who: Who;
  readonly peer: Peer;
  readonly anchor: Node;
  readonly standing: Standing;
  readonly #context: ClusterContext;
  readonly #dropped: (passage: Passage) => void;
  /** Once the anchor is lost: until the peer has answered our farewell. */
  #lingering: Timer | undefined;

  constructor(
    context: ClusterContext,
    who: Who,
    peer: Peer,
    anchor: Node,
    standing: Standing,
    dropped: (passage: Passage) => void,
  ) {
    this.id = standing.bye.DialogueID;
    this.who = who;
    this.peer = peer;
    this.anchor = anchor;
    this.#context = context;
    this.standing = standing;
    this.#dropped = dropped;
    (peer.diverted ??= new ChurnMap()).set(this.id, this);
  }

  get hasPendingInvite(): boolean {
    const { asked, sent } = this.standing;
    return [...asked, ...sent].some(({ Type }) => Type === 'INVITE');
  }

  get isAbandoned(): boolean {
    return this.#lingering !== undefined;
  }

  awaits(cseq: number): boolean {
    return this.standing.sent.some(({ CSeq }) => CSeq === cseq);
  }

  // From the peer.

  forward(message: Message): void {
    const { anchor, peer } = this;
    if (this.#lingering) return this.#concludeAlone(message);
    this.#note(message, 'asked', 'sent');
    anchor.tellAnchor(['up', this.who, message], peer.tenant);
    if (anchor.isBusyWith(peer.tenant)) peer.pause(anchor.channel.progress);
  }

  expire(): void {
    if (!this.#lingering) this.anchor.tellAnchor(['expired', this.who, this.id]);
  }

  losePeer(): void {
    if (!this.#lingering) this.anchor.tellAnchor(['lost', this.who, this.id]);
    this.drop();
  }

  // From the anchor.

  deliver(message: Message): void {
    const { bye } = this.standing;
    if (message.Type !== 'RESPONSE') bye.CSeq = Math.max(bye.CSeq, message.CSeq + 1);
    this.#note(message, 'sent', 'asked');
    this.peer.send(message);
  }

  withdraw(cseq: number): void {
    const request = this.#takeOpen('sent', cseq);
    if (request) this.peer.withdraw(request as Request);
  }

  /** A request that has crossed this word will have an answer, and then the same word again. */
  closed(): void {
    if (this.standing.asked.length === 0) this.drop();
  }

  /** The anchor is lost. */
  abandon(): void {
    const { asked, sent, bye, isEstablished } = this.standing;
    const { clock, config } = this.#context;
    const invite = sent.find(({ Type }) => Type === 'INVITE');
    if (this.#lingering) return;
    for (const request of asked.toReversed()) {
      const isFarewell = request.Type === 'BYE' || request.Type === 'CANCEL';
      this.deliver(isFarewell ? responseTo(request, 200) : refusalOf(request, ANCHOR_LOST));
    }
    if (isEstablished) this.deliver({ ...bye });
    else if (invite && !sent.some(({ Type }) => Type === 'CANCEL'))
      this.deliver({ ...bye, Type: 'CANCEL', RelatedID: invite.CSeq });
    // A SIP leg sees to the rest by itself.
    if (this.peer.speaksSip || this.standing.sent.length === 0) return this.drop();
    this.#lingering = clock.after(config.current.jsip.transTimer, () => this.drop());
  }

  drop(): void {
    if (this.peer.diverted?.get(this.id) !== this) return;
    this.#lingering?.cancel();
    this.peer.diverted.delete(this.id);
    this.#dropped(this);
    this.peer.closed?.(this);
  }

  /** `own` lists the open requests of the message's sender. */
  #note(message: Message, own: 'asked' | 'sent', other: 'asked' | 'sent'): void {
    const { standing } = this;
    if (message.Type === 'RESPONSE') return void this.#noteResponse(message, other);
    if (message.Type === 'ACK') return;
    if (message.Type === 'BYE') standing.isEstablished = false;
    const { Type, CSeq } = message;
    const others = standing[own].filter((open) => open.CSeq !== CSeq || open.Type !== Type);
    // One that waits for the peer is kept whole, since it is withdrawn by its identity.
    standing[own] = [...others.slice(-MAX_OPEN_TRANSACTIONS), own === 'sent' ? message : openOf(message)];
  }

  /** Returns the request that it concludes, if it does. */
  #noteResponse({ Code, CSeq }: Response, list: 'asked' | 'sent'): Open | undefined {
    const request = Code < 200 ? undefined : this.#takeOpen(list, CSeq);
    if (request?.Type === 'INVITE' && Code < 300) this.standing.isEstablished = true;
    return request;
  }

  /** A CANCEL may have the number of its INVITE, and is answered first. */
  #takeOpen(list: 'asked' | 'sent', cseq: number): Open | undefined {
    const request = this.standing[list].findLast(({ CSeq }) => CSeq === cseq);
    this.standing[list] = this.standing[list].filter((open) => open !== request);
    return request;
  }

  #concludeAlone(message: Message): void {
    const { standing } = this;
    if (message.Type !== 'RESPONSE') {
      this.drop();
      return this.#context.stack.receive(this.peer, message);
    }
    const hasHadBye = standing.sent.some(({ Type }) => Type === 'BYE');
    if (this.#noteResponse(message, 'sent')?.Type === 'INVITE')
      this.deliver({ ...standing.bye, Type: 'ACK', RelatedID: message.CSeq });
    // Its 2xx has crossed our CANCEL.
    if (standing.isEstablished && !hasHadBye) this.deliver({ ...standing.bye });
    if (standing.sent.length === 0) this.drop();
  }
}
