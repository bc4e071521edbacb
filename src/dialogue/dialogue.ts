import {
  isAnsweredByPlugin,
  startsDialogue,
  type Message,
  type Method,
  type Request,
  type Response,
} from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import { nearsMargin } from '../base/snapshots.ts';
import { ClientTransaction, type Outcome } from './client-transaction.ts';
import {
  isTrunk,
  type DialogueHandle,
  type Owner,
  type Peer,
  type StackContext,
  type Tap,
  type TenantRef,
} from './interfaces.ts';
import { OpenCancel } from './open-cancel.ts';
import { asksForPrivacy, markPrivate } from './privacy.ts';
import { ServerTransaction } from './server-transaction.ts';
import { Session } from './session.ts';
import type { Subscription } from './subscription.ts';
import { MAX_OPEN_TRANSACTIONS, TransactionList } from './transaction-list.ts';

/** An owner's `CSeq` above this is replaced, so that later numbers stay within SIP's range. */
export const HIGHEST_ADOPTED_CSEQ = 2 ** 30;

/** Why a subscription ends: its plugin has failed, or has made way for another version (RFC 6665 §4.1.3). */
const SUBSCRIPTION_ENDS: Partial<Record<number, string>> = { 500: 'probation;retry-after=30', 503: 'deactivated' };

const TOO_MANY: Refusal = {
  code: 503,
  reason: `A dialogue may have ${MAX_OPEN_TRANSACTIONS} open requests`,
  retryAfter: 1,
};

/**
 * The transactions, and the session or subscription if there is one, that share a peer and a `DialogueID`. The owner is detached as
 * soon as it has nothing left to wait for. The dialogue itself stays until the stack's own requests have ended too.
 */
export class Dialogue implements DialogueHandle {
  readonly context: StackContext;
  peer: Peer;
  readonly tenant: TenantRef;
  readonly id: string;
  readonly session: Session | undefined;
  subscription: Subscription | undefined;
  /** Whether it came or went for a `sips:` URI. */
  readonly isSecure: boolean;
  readonly served: TransactionList<ServerTransaction>;
  readonly sent: TransactionList<ClientTransaction>;
  owner: Owner | undefined;
  /** The first Request-URI as the peer sent it, if routing has put a user in the place of its number. */
  dialled: string | undefined;
  tap: Tap | undefined;
  isRelinquished = false;
  /** `From`, `To` and `Request-URI` of the requests that we make ourselves. */
  readonly #local: string;
  readonly #remote: string;
  readonly #target: string;
  #lastCseq = 0;
  #passedOn = 0;
  /** Once the peer, or the party that we speak for, has asked for privacy, all of its messages ask. */
  #isPeerPrivate: boolean;
  #isOwnerPrivate: boolean;

  /** The caller must then give the first request to `accept` or to `send`. */
  constructor(context: StackContext, peer: Peer, first: Request, direction: 'in' | 'out', tenant = peer.tenant) {
    this.context = context;
    this.peer = peer;
    this.tenant = tenant;
    this.id = first.DialogueID;
    this.isSecure = first[SipField.secure] === true;
    this.served = new TransactionList(context.stats, tenant.quota);
    this.sent = new TransactionList(context.stats, tenant.quota);
    this.#local = direction === 'in' ? first.To : first.From;
    this.#remote = direction === 'in' ? first.From : first.To;
    this.#target = direction === 'in' ? first.From : first['Request-URI'];
    const isPrivate = asksForPrivacy(first, true);
    this.#isPeerPrivate = isPrivate && direction === 'in';
    this.#isOwnerPrivate = isPrivate && direction === 'out';
    if (first.Type === 'INVITE') this.session = new Session(this, first, direction === 'in' ? 'called' : 'calling');
    peer.dialogues.set(this.id, this);
    if (this.session) context.sessionChanged(peer);
    context.stats.dialogues++;
    tenant.quota.bytes += this.#weight;
  }

  get #weight(): number {
    return this.#local.length + this.#remote.length + this.#target.length;
  }

  get hasPendingInvite(): boolean {
    return this.session?.hasPendingInvite ?? false;
  }

  /** The BYE that we would send next. */
  get nextBye(): Request {
    return { ...this.#build('BYE', this.#target, this.#local, this.#remote), CSeq: this.#lastCseq + 1 };
  }

  /** Whether the party that we speak for has asked for privacy. */
  get isOwnerPrivate(): boolean {
    return this.#isOwnerPrivate;
  }

  get isPeerPrivate(): boolean {
    return this.#isPeerPrivate;
  }

  /** A request as the peer would send it. */
  fromPeer(method: Method): Request {
    return this.#build(method, this.#local, this.#remote, this.#local);
  }

  awaits(cseq: number): boolean {
    return this.sent.find(cseq) !== undefined;
  }

  /** Moves the dialogue to another `Peer` for the same user. The caller resends anything that went to the old one. */
  moveTo(peer: Peer): void {
    this.peer.dialogues.delete(this.id);
    peer.dialogues.get(this.id)?.losePeer();
    peer.dialogues.set(this.id, this);
    this.peer = peer;
    this.tap?.moved(peer);
    this.changed();
    if (this.session) this.context.sessionChanged(peer);
  }

  /** For a dialogue that is made from a snapshot. */
  continueFrom(lastCseq: number, isPeerPrivate: boolean, isOwnerPrivate: boolean): void {
    this.#lastCseq = lastCseq;
    this.#isPeerPrivate = isPeerPrivate;
    this.#isOwnerPrivate = isOwnerPrivate;
  }

  changed(): void {
    this.owner?.changed?.();
    this.subscription?.changed();
  }

  /** Ends the dialogue here without a word to the peer, since it goes on at another host. */
  relinquish(): void {
    this.isRelinquished = true;
    this.tap?.closed();
    this.tap = undefined;
    this.losePeer();
  }

  watch(tap: Tap | undefined): Tap | undefined {
    this.tap = tap;
    this.peer.watched?.(this);
    return tap;
  }

  // From the peer.

  /** Opens a transaction for the request and passes it to the owner. */
  accept(request: Request, text: string | undefined): void {
    if (request.Type === 'CANCEL') return this.acceptCancel(request, undefined);
    this.served.add(new ServerTransaction(this, request, ++this.#passedOn));
    this.passOn(request, text);
  }

  /** Opens a transaction for a CANCEL, when the owner answers CANCEL itself. */
  acceptCancel(cancel: Request, invite: ServerTransaction | undefined): void {
    this.served.add(new OpenCancel(this, cancel, invite));
    this.passOn(cancel, undefined);
  }

  get openCancel(): ServerTransaction | undefined {
    return this.served.all.find((transaction) => transaction instanceof OpenCancel);
  }

  /** Returns `false` for a retransmission of a request that is still open. One response serves for both. */
  receiveRequest(request: Request, text: string | undefined): boolean {
    const { Type: method } = request;
    this.tap?.message('in', request, method);
    const twin = method === 'ACK' || method === 'CANCEL' ? undefined : this.served.find(request.CSeq);
    if (twin?.request.Type === method) return false;
    if (twin) this.answer(request, { code: 400, reason: 'CSeq is in use by another open request' });
    else if (this.session?.absorbs(request, text)) this.settle();
    else if (!isAnsweredByPlugin(method) || !this.owner) this.answer(request, { code: 481 });
    else if (method === 'INVITE' && !this.session)
      this.answer(request, { code: 400, reason: 'DialogueID is in use, and not by a call' });
    else this.#acceptIfRoom(request, text);
    return true;
  }

  #acceptIfRoom(request: Request, text: string | undefined): void {
    const refusal = this.served.isFull ? TOO_MANY : this.tenant.quota.requestRefusal();
    if (refusal) this.answer(request, refusal);
    else this.accept(request, text);
  }

  /** Returns the method of the request that the response answers, or `undefined` for a stray response. */
  receiveResponse(response: Response, text: string | undefined): Method | undefined {
    const transaction = this.sent.find(response.CSeq);
    if (transaction) this.tap?.message('in', response, transaction.request.Type);
    if (response.Code === 503 && !this.peer.loopbacks)
      response[SipField.unavailable] = isTrunk(this.peer) ? 'trunk' : 'user';
    transaction?.receive(response, this.#notePrivacy(response) || response.Code === 503 ? undefined : text);
    this.settle();
    return transaction?.request.Type;
  }

  expire(): void {
    this.session?.expire();
    this.settle();
  }

  losePeer(): void {
    if (this.session?.state === 'established') this.tap?.lost({ ...this.fromPeer('BYE'), CSeq: HIGHEST_ADOPTED_CSEQ });
    this.subscription?.drop();
    this.failAll(480);
    this.session?.losePeer();
    this.refuseAll(480);
    this.settle();
  }

  // From the owner.

  /** Returns `false` if the message does not fit the dialogue's state, and is dropped without a response. */
  send(message: Message): boolean {
    const isTaken = message.Type === 'RESPONSE' ? this.#respond(message) : this.#request(message);
    this.settle();
    return isTaken;
  }

  /** Returns `false` if no CANCEL waits for a response. */
  answerCancel(response: Response): boolean {
    const cancel = this.openCancel;
    if (cancel) cancel.respond({ ...response, CSeq: cancel.request.CSeq });
    this.settle();
    return cancel !== undefined;
  }

  /** Ends the dialogue in whatever way its state allows. The peer's open requests get `code`. */
  terminate(code: number): void {
    if (this.session) this.session.hangUp(code);
    else this.subscription?.end(SUBSCRIPTION_ENDS[code] ?? 'noresource');
    this.refuseAll(code);
    this.settle();
  }

  /**
   * Detaches an owner that has gone after seeing the first `seen` of the peer's requests. Outside a session, the later
   * requests could equally have started a new dialogue, so they are returned to be routed again.
   */
  release(code: number, seen = Infinity): Request[] {
    this.owner = undefined;
    const unseen =
      (this.session ?? this.subscription) ? [] : this.served.all.filter(({ ordinal }) => ordinal > Math.max(seen, 1));
    for (const transaction of unseen) transaction.discard();
    this.terminate(code);
    return unseen.map(({ request }) => request);
  }

  /** Ends the dialogue on the host's initiative. To the owner it looks as if the peer had hung up. */
  cutOff(): void {
    if (this.session?.state === 'established') this.tellOwner('BYE');
    else this.served.all.find(({ request }) => request.Type === 'INVITE')?.abort(487);
    this.terminate(487);
  }

  /** Refuses a dialogue that no task has seen. */
  turnAway(refusal: Refusal): void {
    this.owner = undefined;
    this.refuseAll(refusal);
    this.terminate(refusal.code);
  }

  #respond(response: Response): boolean {
    const transaction = this.served.find(response.CSeq);
    if (!transaction || transaction instanceof OpenCancel) return false;
    transaction.respond(response);
    return true;
  }

  #request(request: Request): boolean {
    const { session } = this;
    const isLive = session !== undefined && session.state !== 'ended';
    const { Type: method, CSeq: cseq } = request;
    if (method === 'ACK') return isLive && session.acknowledge(request);
    const isFirst = this.#lastCseq === 0 && this.#passedOn === 0 && this.served.all.length === 0;
    if (method === 'CANCEL' && !isFirst) return isLive && session.cancel(request);
    if (method === 'BYE') {
      session?.hangUp(487, request);
      return isLive;
    }
    const fits = session ? isLive : isFirst || method === 'NOTIFY' || (startsDialogue(method) && method !== 'INVITE');
    let refusal: Refusal | undefined;
    if (!fits) refusal = { code: 481 };
    else if (method === 'INVITE' && session?.hasPendingInvite) refusal = { code: 491 };
    // The first request is exempt from the limits: it was admitted with its dialogue, which cannot end without it.
    else if (!isFirst) refusal = this.sent.isFull ? TOO_MANY : this.tenant.quota.requestRefusal();
    if (refusal) {
      this.owner?.deliver(refusalOf(request, refusal), method, cseq);
    } else {
      if (method === 'INVITE') session?.offer(request);
      this.#start(request, cseq);
    }
    return true;
  }

  // For the dialogue's transactions and its session.

  transmit(message: Message, method: Method): void {
    if (this.isRelinquished) return;
    message.DialogueID = this.id;
    if (!this.#isOwnerPrivate && (this.#isOwnerPrivate = asksForPrivacy(message, false))) this.changed();
    if (this.#isOwnerPrivate) markPrivate(message);
    this.context.stats.message('out', method, message.Type === 'RESPONSE' ? message.Code : 0);
    this.tap?.message('out', message, method);
    this.peer.send(message);
  }

  /** Answers a request at once, with no transaction. */
  answer(request: Request, refusal: Refusal): void {
    if (request.Type !== 'ACK') this.transmit(refusalOf(request, refusal), request.Type);
  }

  passOn(request: Request, text: string | undefined): void {
    this.owner?.deliver(request, request.Type, request.CSeq, this.#notePrivacy(request) ? undefined : text);
  }

  /** Returns whether it has changed the peer's message. */
  #notePrivacy(message: Message): boolean {
    if (!this.#isPeerPrivate && (this.#isPeerPrivate = asksForPrivacy(message, false))) this.changed();
    return this.#isPeerPrivate && markPrivate(message);
  }

  /** Gives the owner the BYE or CANCEL that the peer should have sent. */
  tellOwner(method: 'BYE' | 'CANCEL', related?: number): void {
    const request = this.fromPeer(method);
    if (related !== undefined) request.RelatedID = related;
    this.passOn(request, undefined);
  }

  /** Sends a request whose response is not for the owner. */
  sendOwn(request: Request | Method, outcome?: Outcome): void {
    this.#start(
      typeof request === 'string' ? this.#build(request, this.#target, this.#local, this.#remote) : request,
      outcome,
    );
  }

  sendRelated(
    method: 'ACK' | 'CANCEL',
    inviteCseq: number,
    request = this.#build(method, this.#target, this.#local, this.#remote),
  ): void {
    request.RelatedID = inviteCseq;
    this.#start(request, undefined);
  }

  refuseAll(refusal: number | Refusal): void {
    for (const transaction of this.served.all) if (this.served.all.includes(transaction)) transaction.refuse(refusal);
  }

  failAll(code: number): void {
    for (const transaction of this.sent.all) transaction.fail(code);
  }

  /** Detaches the owner, and then removes the dialogue, once each has nothing to wait for. Call after every input. */
  settle(): void {
    const { session } = this;
    if (session) this.context.sessionChanged(this.peer);
    if (this.served.all.length > 0 || (session ? session.state !== 'ended' : this.subscription)) return;
    const { owner } = this;
    if (owner && !this.sent.all.some(({ isAwaited }) => isAwaited)) {
      this.owner = undefined;
      owner.ended();
    }
    // The subscription of a REFER is the host's own, and may outlast the session.
    if (this.sent.all.length === 0 && !this.subscription && this.peer.dialogues.get(this.id) === this) {
      this.peer.dialogues.delete(this.id);
      this.context.stats.dialogues--;
      this.tenant.quota.bytes -= this.#weight;
      this.peer.closed?.(this);
      this.tap?.closed();
    }
  }

  #build(Type: Method, uri: string, From: string, To: string): Request {
    return { Type, 'Request-URI': uri, From, To, DialogueID: this.id, CSeq: 1 };
  }

  /** `CSeq` only rises on the wire, so that a request of the owner's and one of the stack's never share a number. */
  #start(request: Request, sender: number | Outcome | undefined): void {
    const keeps = request.CSeq > this.#lastCseq && request.CSeq <= HIGHEST_ADOPTED_CSEQ;
    const before = this.#lastCseq;
    request.CSeq = this.#lastCseq = keeps ? request.CSeq : before + 1;
    if (nearsMargin(before, request.CSeq)) this.changed();
    if (request.Type !== 'ACK') this.sent.add(new ClientTransaction(this, request, sender));
    this.transmit(request, request.Type);
  }
}
