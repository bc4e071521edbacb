import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request, Response } from '../../../sandbox/contract/protocol/message.ts';
import { refusalOf, responseTo, type Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../../base/clock.ts';
import type { Peer, ProxiedDialogue } from '../../dialogue/interfaces.ts';
import { MAX_OPEN_TRANSACTIONS } from '../../dialogue/transaction-list.ts';
import type { ClusterContext } from '../context.ts';
import type { Node } from '../membership/node.ts';
import { openOf, type DialogueSummary, type Open, type PeerId } from '../membership/protocol.ts';

const ANCHOR_LOST: Refusal = { code: 503, reason: 'The node that had the dialogue cannot be reached', retryAfter: 1 };

/** The summary of a dialogue that begins with this request, before the request is passed on. */
export function initialSummary(
  { From, To, DialogueID, 'Request-URI': uri }: Request,
  direction: 'in' | 'out',
): DialogueSummary {
  const addresses = direction === 'in' ? { 'Request-URI': From, From: To, To: From } : { 'Request-URI': uri, From, To };
  return { bye: { Type: 'BYE', ...addresses, DialogueID, CSeq: 1 }, isEstablished: false, asked: [], sent: [] };
}

/**
 * The edge's side of a dialogue. While the anchor is alive, the edge decides nothing. It only tracks the messages that
 * pass, so that it can end the dialogue properly if the anchor is lost.
 */
export class EdgeDialogue implements ProxiedDialogue {
  readonly id: string;
  readonly peerId: PeerId;
  readonly peer: Peer;
  anchor: Node;
  readonly summary: DialogueSummary;
  /** The anchor has ended, and the dialogue waits for the node that restores it. */
  isOrphaned = false;
  isRelinquished = false;
  readonly #context: ClusterContext;
  readonly #dropped: (dialogue: EdgeDialogue) => void;
  /** Runs after the anchor is lost, until the peer has answered our BYE or CANCEL. */
  #lingering: Timer | undefined;
  #isStateDue = false;

  constructor(
    context: ClusterContext,
    peerId: PeerId,
    peer: Peer,
    anchor: Node,
    summary: DialogueSummary,
    dropped: (dialogue: EdgeDialogue) => void,
  ) {
    this.id = summary.bye.DialogueID;
    this.peerId = peerId;
    this.peer = peer;
    this.anchor = anchor;
    this.#context = context;
    this.summary = summary;
    this.#dropped = dropped;
    (peer.proxied ??= new ChurnMap()).set(this.id, this);
  }

  get hasPendingInvite(): boolean {
    const { asked, sent } = this.summary;
    return [...asked, ...sent].some(({ Type }) => Type === 'INVITE');
  }

  get anchorId(): string {
    return this.anchor.id;
  }

  get isAbandoned(): boolean {
    return this.#lingering !== undefined;
  }

  awaits(cseq: number): boolean {
    return this.summary.sent.some(({ CSeq }) => CSeq === cseq);
  }

  // From the peer.

  forward(message: Message): void {
    const { anchor, peer } = this;
    if (this.#lingering) return this.#concludeAlone(message);
    this.#note(message, 'asked', 'sent');
    if (this.isOrphaned) return;
    anchor.tellAnchor(['up', this.peerId, message], peer.tenant);
    if (anchor.isBusyWith(peer.tenant)) peer.pause(anchor.channel.progress);
  }

  /** The anchor stores a peer's state with the dialogue. A client has none. */
  changed(): void {
    if (!this.summary.isStored || this.#isStateDue || this.peerId.startsWith('client ')) return;
    this.#isStateDue = true;
    queueMicrotask(() => {
      const state = this.peer.proxied?.get(this.id) === this ? this.peer.snapshot?.(this.id) : undefined;
      this.#isStateDue = false;
      if (state) this.anchor.tellAnchor(['state', this.peerId, this.id, state], this.peer.tenant);
    });
  }

  expire(): void {
    if (!this.#lingering) this.anchor.tellAnchor(['expired', this.peerId, this.id]);
  }

  losePeer(): void {
    if (!this.#lingering) this.anchor.tellAnchor(['lost', this.peerId, this.id]);
    this.drop();
  }

  // From the anchor.

  deliver(message: Message): void {
    const { bye } = this.summary;
    if (message.Type !== 'RESPONSE') bye.CSeq = Math.max(bye.CSeq, message.CSeq + 1);
    this.#note(message, 'sent', 'asked');
    this.peer.send(message);
  }

  /** The peer's requests that the lost anchor has not answered. The next anchor is given them. */
  takeUnanswered(): Request[] {
    const { asked } = this.summary;
    const whole = asked.filter((request): request is Request => 'Request-URI' in request);
    for (const request of asked) if (!whole.includes(request as Request)) this.deliver(refusalOf(request, ANCHOR_LOST));
    this.summary.asked = [];
    return whole;
  }

  withdraw(cseq: number): void {
    const request = this.#takeOpen('sent', cseq);
    if (request) this.peer.withdraw(request as Request);
  }

  /**
   * The anchor has closed the dialogue. If a request from the peer is still unanswered, keep our state: the anchor will
   * answer it and send `closed` again.
   */
  closed(): void {
    if (this.summary.asked.length === 0) this.drop();
  }

  /** Ends the dialogue towards the peer, because the anchor is lost. */
  abandon(): void {
    const { asked, sent, bye, isEstablished } = this.summary;
    const { clock, config } = this.#context;
    const invite = sent.find(({ Type }) => Type === 'INVITE');
    if (this.#lingering) return;
    for (const request of asked.toReversed()) {
      const isByeOrCancel = request.Type === 'BYE' || request.Type === 'CANCEL';
      this.deliver(isByeOrCancel ? responseTo(request, 200) : refusalOf(request, ANCHOR_LOST));
    }
    if (isEstablished) this.deliver({ ...bye });
    else if (invite && !sent.some(({ Type }) => Type === 'CANCEL'))
      this.deliver({ ...bye, Type: 'CANCEL', RelatedID: invite.CSeq });
    // A SIP user agent completes the teardown by itself.
    if (this.peer.speaksSip || this.summary.sent.length === 0) return this.drop();
    this.#lingering = clock.after(config.current.jsip.transTimer, () => this.drop());
  }

  drop(): void {
    if (this.detach()) this.peer.closed?.(this);
  }

  /** Takes it from its peer, and leaves the peer's own state of the dialogue. Returns `false` if that has been done. */
  detach(): boolean {
    if (this.peer.proxied?.get(this.id) !== this) return false;
    this.#lingering?.cancel();
    this.peer.proxied.delete(this.id);
    this.#dropped(this);
    return true;
  }

  /** The anchor takes this edge's place, so the peer is not told. */
  vacate(): void {
    this.anchor.tellAnchor(['vacated', this.peerId, this.id]);
    this.isRelinquished = true;
    this.drop();
  }

  /** `own` lists the open requests of the message's sender. */
  #note(message: Message, own: 'asked' | 'sent', other: 'asked' | 'sent'): void {
    const { summary } = this;
    if (message.Type === 'RESPONSE') return void this.#noteResponse(message, other);
    if (message.Type === 'ACK') return;
    if (message.Type === 'BYE') summary.isEstablished = false;
    const { Type, CSeq } = message;
    const others = summary[own].filter((open) => open.CSeq !== CSeq || open.Type !== Type);
    // A request to the peer is kept whole, since `withdraw` finds it in the peer's queue by object identity. So is
    // one from the peer that another anchor may have to be given.
    summary[own] = [
      ...others.slice(-MAX_OPEN_TRANSACTIONS),
      own === 'sent' || summary.isStored ? message : openOf(message),
    ];
  }

  /** Returns the request that the response concludes, if any. */
  #noteResponse({ Code, CSeq }: Response, list: 'asked' | 'sent'): Open | undefined {
    const request = Code < 200 ? undefined : this.#takeOpen(list, CSeq);
    if (request?.Type === 'INVITE' && Code < 300) this.summary.isEstablished = true;
    return request;
  }

  /** A CANCEL may have its INVITE's CSeq and is answered first, so the latest match is taken. */
  #takeOpen(list: 'asked' | 'sent', cseq: number): Open | undefined {
    const request = this.summary[list].findLast(({ CSeq }) => CSeq === cseq);
    this.summary[list] = this.summary[list].filter((open) => open !== request);
    return request;
  }

  #concludeAlone(message: Message): void {
    const { summary } = this;
    if (message.Type !== 'RESPONSE') {
      this.drop();
      return this.#context.stack.receive(this.peer, message);
    }
    const hasHadBye = summary.sent.some(({ Type }) => Type === 'BYE');
    if (this.#noteResponse(message, 'sent')?.Type === 'INVITE')
      this.deliver({ ...summary.bye, Type: 'ACK', RelatedID: message.CSeq });
    // The peer's 2xx has crossed our CANCEL.
    if (summary.isEstablished && !hasHadBye) this.deliver({ ...summary.bye });
    if (summary.sent.length === 0) this.drop();
  }
}
