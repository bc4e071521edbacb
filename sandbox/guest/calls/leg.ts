import { carriesOffers } from '../../contract/protocol/sdp.ts';
import {
  allowRinging,
  jsipMsgClone,
  jsipMsgReq,
  jsipMsgRes,
  sendJsipTerm,
  sendMsg,
  type Jsip,
  type LegStatus,
  type ResumedLeg,
} from '../rtclib/index.ts';
import type { Call } from './call.ts';
import { Deferred } from './deferred.ts';
import { fill, Negotiation, withoutBody, type Content } from './media.ts';
import type { Arrival } from './relay.ts';
import type { SavedLeg } from './saved-call.ts';

/** A `new` leg has not sent its INVITE yet. An `early` one waits for the final response, in either direction. */
export type LegState = 'new' | 'early' | 'established' | 'ended';

export type RequestMethod = 'INVITE' | 'UPDATE' | 'INFO' | 'MESSAGE' | 'PRACK' | 'OPTIONS' | 'NOTIFY';

/** @internal A request of ours that has no final response yet. */
export interface Open {
  request: Jsip;
  /** The other leg's request, if this request relays one. */
  origin?: { leg: Leg; request: Jsip };
  settle?: (response: Jsip) => void;
}

const NONE: readonly never[] = [];
const GLARE_RETRIES = 3;
/** The host's timer for a ringing leg must not run out before ours. */
const RING_SLACK_MS = 5000;

/** One INVITE dialogue of a call. */
export class Leg {
  readonly call: Call;
  readonly name: string;
  readonly direction: 'incoming' | 'outgoing';
  /** The INVITE that started the leg. It can still be changed while the leg is `new`. */
  invite: Jsip;
  state: LegState;
  /** The leg that this leg's messages are relayed to and from. The two legs end together. */
  linked: Leg | undefined;
  /** When the leg's INVITE was sent or received. `concludedAt` is the same for the final response. */
  startedAt: number | undefined;
  concludedAt: number | undefined;
  /** The status of the final response to the leg's INVITE. */
  code: number | undefined;
  /** `peer` if the leg ended because we received a BYE or a CANCEL. */
  endedBy: 'peer' | undefined;
  /** @internal */
  readonly media = new Negotiation();
  /** @internal Sees each response to the leg's first INVITE. Returns `true` to stop the response from being relayed. */
  watcher: ((response: Jsip) => boolean) | undefined;
  /** @internal Sees a failure of the leg's first INVITE. Returns `true` to send the INVITE again without a body. */
  wantsRetry: ((failure: Jsip) => boolean) | undefined;
  /** @internal The 2xx carries an offer, so the ACK must wait until we have the SDP answer. */
  acksLater = false;
  /** @internal While this is set, `join` makes the leg's offers and answers. They do not come from the linked leg. */
  isBeingJoined = false;
  /** @internal The leg to which the peer's next ACK is relayed. */
  ackTo: Leg | undefined;
  /** @internal */
  isDetached = false;
  #open: readonly Open[] = NONE;
  #waiting: [Jsip, Open | undefined][] | undefined;
  #lastCseq = 0;
  #lastActivity = Date.now();
  #isActivityWatched = false;
  /** Each ends the wait before a request is tried again. */
  #wakers: Set<() => void> | undefined;
  #wasReinvited = false;
  #noAnswer: { ms: number; timer?: ReturnType<typeof setTimeout> } | undefined;
  #response: Deferred<Jsip> | undefined;
  #ended: Deferred<void> | undefined;
  #final: Jsip | undefined;

  /** @internal */
  constructor(call: Call, name: string, invite: Jsip, direction: Leg['direction'], origin?: Open['origin']) {
    this.call = call;
    this.name = name;
    this.invite = invite;
    this.direction = direction;
    this.state = direction === 'incoming' ? 'early' : 'new';
    if (direction === 'outgoing') {
      this.#waiting = [[invite, { request: invite, origin }]];
    } else {
      this.media.received(invite);
      this.startedAt = this.#lastActivity;
    }
  }

  /**
   * When a message was last sent or received, by `Date.now()`. The host's own keep-alives do not count. Reading it keeps
   * the call in the plugin. If the host was relaying the call, the first reading gives the present time.
   */
  get lastActivity(): number {
    if (!this.#isActivityWatched) this.call.touch();
    this.#isActivityWatched = true;
    return this.state !== 'ended' && this.call.caughtUp ? Date.now() : this.#lastActivity;
  }

  set lastActivity(time: number) {
    this.#lastActivity = time;
  }

  get isSuspended(): boolean {
    return this.#waiting !== undefined;
  }

  /** The final response to its first INVITE, whatever the code; 487 if the leg ends before there is one. */
  get response(): PromiseLike<Jsip> {
    this.#response ??= new Deferred();
    if (this.state === 'ended' || this.state === 'established')
      this.#response.settle(this.#final ?? jsipMsgRes(this.invite, this.code ?? 487));
    return this.#response;
  }

  get ended(): PromiseLike<void> {
    this.call.touch();
    this.#ended ??= new Deferred();
    if (this.state === 'ended') this.#ended.settle();
    return this.#ended;
  }

  /** Whether the peer has listed the method in an `Allow` header. */
  allows(method: string): boolean {
    return this.media.allows(method);
  }

  /** Holds the leg's outgoing messages until {@link resume}. A message that ends the leg is still sent at once. */
  suspend(): this {
    this.call.touch();
    if (this.state !== 'ended') this.#waiting ??= [];
    return this;
  }

  /** Sends the messages that were held. For a `new` leg, that is its INVITE. */
  resume(): this {
    const waiting = this.#waiting ?? [];
    this.call.touch();
    this.#waiting = undefined;
    for (const [message, open] of waiting) this.send(message, open);
    return this;
  }

  /** Links this leg to `other`, and removes any link that either leg had before. */
  link(other: Leg): this {
    this.unlink();
    other.unlink();
    this.linked = other;
    other.linked = this;
    return this;
  }

  unlink(): this {
    this.call.touch();
    if (this.linked) this.linked.linked = undefined;
    this.linked = undefined;
    return this;
  }

  /** Cancels the leg if it is not answered within `ms` of its INVITE. Its response is then a 408. */
  giveUpAfter(ms: number): this {
    clearTimeout(this.#noAnswer?.timer);
    this.#noAnswer = { ms };
    if (this.state === 'early') this.#startNoAnswerTimer();
    return this;
  }

  /** Sends our own response to the INVITE of an incoming `early` leg. On any other leg it does nothing. */
  respond(code: number, content?: Content): void {
    if (this.direction === 'incoming' && this.state === 'early')
      this.send(fill(jsipMsgRes(this.invite, code), content));
  }

  /** Sends a request of our own, and resolves to its final response. A 2xx is acknowledged; a 491 is tried again. */
  async request(method: RequestMethod, content?: Content): Promise<Jsip> {
    this.call.touch();
    // An offer must continue from the last SDP that the host relayed, so wait until the leg has that SDP.
    if (carriesOffers(method) && this.call.caughtUp) await this.call.caughtUp;
    for (let retries = 0; ; retries++) {
      const request = fill(this.build(method), content);
      const response = await new Promise<Jsip>((settle) => this.send(request, { request, settle }));
      if (response.code !== 491 || retries === GLARE_RETRIES) return response;
      // RFC 3261 §14.1: the side that placed the call waits longer, so that the retries do not collide again.
      await this.#pause(this.direction === 'outgoing' ? 2100 + Math.random() * 1900 : Math.random() * 2000);
    }
  }

  /**
   * Checks that the peer is still there, without changing the session. It sends a re-INVITE, or an UPDATE if
   * `withUpdate` is set and the peer allows UPDATE. A peer that refuses is still there, unless it answers 408 or 481. A
   * refused refresh does not count as activity.
   */
  async refresh({ withUpdate = false } = {}): Promise<boolean> {
    const { media } = this;
    if (this.isDetached) throw new TypeError(`the leg ${this.name} is detached, and has forgotten its media`);
    this.call.touch();
    if (this.call.caughtUp) await this.call.caughtUp;
    const before = this.#lastActivity;
    const isThere = (code: number): boolean => {
      if (code >= 300) this.#lastActivity = before;
      return code !== 408 && code !== 481 && this.state !== 'ended';
    };
    if (withUpdate && this.allows('UPDATE')) {
      const { code } = await this.request('UPDATE');
      if (code !== 405 && code !== 501) return isThere(code);
    }
    // The body is read again for each attempt, because the SDP may have changed after glare.
    const unchanged = {
      get body() {
        return media.local;
      },
      headers: { 'Content-Type': media.localType },
    };
    return isThere((await this.request('INVITE', unchanged)).code);
  }

  /** Ends this leg and its linked leg. An incoming leg that is `early` gets `code`. */
  release(code = 480): void {
    const { linked } = this;
    // End the caller first. Otherwise its bridge would ring the next target.
    if (linked?.direction === 'incoming') linked.hangUp(code);
    this.hangUp(code);
    linked?.hangUp(code);
  }

  /** Ends this leg, and returns a new leg to another address. The new leg takes over the name and the link. */
  reroute(to: string): Leg {
    return this.call.reroute(this, to);
  }

  /** @internal Whether the leg's only open requests are relayed ones, and nothing awaits the leg's end. */
  get isIdle(): boolean {
    if (this.state !== 'established' || this.#waiting || this.#ended || this.isBeingJoined) return false;
    if (this.#isActivityWatched) return false;
    return this.#open.every(({ origin }) => origin !== undefined && origin.leg === this.linked);
  }

  /** @internal The host finishes the requests that were being relayed. */
  leaveToHost(): void {
    this.#open = NONE;
    this.ackTo = undefined;
  }

  /** @internal Updates the leg with what happened while the host was relaying. */
  catchUp(status: LegStatus): void {
    this.#lastActivity = Date.now() - status.idleMs;
    this.#lastCseq = Math.max(this.#lastCseq, status.lastCseq);
    if (!this.isDetached) this.media.catchUp(status);
  }

  /** @internal Restores the state that the leg had in an earlier instance. Without `resumed`, the leg has ended. */
  restore({ startedAt, concludedAt, code, endedBy }: SavedLeg, resumed: ResumedLeg | undefined): this {
    Object.assign(this, { startedAt, concludedAt, code, endedBy: resumed?.hasHungUp ? 'peer' : endedBy });
    this.state = resumed?.session.state ?? 'ended';
    this.#waiting = undefined;
    this.media.rewritesOrigin = resumed?.rewritesOrigin ?? false;
    if (resumed) this.catchUp(resumed);
    return this;
  }

  /** @internal Marks the leg as ended. Nothing is sent, because the host has already ended the dialogue. */
  endInHost(hasHungUp: boolean): void {
    if (this.state === 'ended') return;
    if (hasHungUp) this.endedBy = 'peer';
    this.#end();
  }

  /** @internal Ends this leg alone. `request` is a BYE or CANCEL to use, if it suits the state. */
  hangUp(code: number, request?: Jsip): void {
    const { state, direction } = this;
    if (state === 'ended') return;
    this.call.touch();
    if (state === 'early' && direction === 'incoming') {
      this.#waiting = undefined;
      return this.respond(code);
    }
    if (request?.type === (state === 'early' ? 'CANCEL' : 'BYE') && state !== 'new') this.#transmit(request);
    else if (state !== 'new') sendJsipTerm(this.invite.dialogueId);
    this.#end();
    if (state === 'early') this.call.legReleased(this);
  }

  /** @internal */
  build(method: RequestMethod | 'ACK'): Jsip {
    const { requestUri, from, to, dialogueId } = this.invite;
    return this.direction === 'outgoing'
      ? jsipMsgReq(method, requestUri, from, to, dialogueId)
      : jsipMsgReq(method, from, to, from, dialogueId);
  }

  /** @internal */
  send(message: Jsip, open?: Open): void {
    if (this.state === 'ended') return open && abandon(open);
    this.call.touch();
    if (this.#waiting) return void this.#waiting.push([message, open]);
    const clearance = this.state === 'new' ? this.call.beforeRinging?.(this) : undefined;
    if (clearance) {
      this.#waiting = [[message, open]];
      return void clearance.then(() => this.resume());
    }
    const original = open?.origin?.request;
    if (original && original.body !== message.body) this.call.passingOn(original);
    this.#transmit(message);
    if (open) this.#open = this.#open.length === 0 ? [open] : [...this.#open, open];
    if (this.state === 'new') {
      this.state = 'early';
      this.startedAt ??= this.#lastActivity;
      this.#startNoAnswerTimer();
    } else if (this.state === 'early' && message.type === 'INVITE' && message.code >= 200) {
      this.#conclude(message);
      if (this.isDetached) this.#forget();
    }
  }

  /** @internal Updates the leg's state from a message. Returns an `Arrival` if the message needs further handling. */
  receive(message: Jsip): Arrival | undefined {
    const { type, code } = message;
    if (this.state === 'ended' || message.dialogueId !== this.invite.dialogueId) {
      if (code === 0 && type !== 'ACK' && type !== 'BYE' && type !== 'CANCEL') sendMsg(jsipMsgRes(message, 481));
      return undefined;
    }
    this.#lastActivity = Date.now();
    if (!this.isDetached) this.media.received(message);
    if (code > 0) return this.#receiveResponse(message);
    if (type === 'INVITE') this.#wasReinvited = true;
    // A CANCEL ends the leg even if we have sent a 2xx. The host passes on a CANCEL only if it took effect, so our 2xx
    // came too late.
    if (type === 'BYE' || (type === 'CANCEL' && this.direction === 'incoming' && !this.#wasReinvited)) {
      this.endedBy = 'peer';
      this.#end();
    }
    return { leg: this, message, origin: undefined };
  }

  #receiveResponse(response: Jsip): Arrival | undefined {
    const request = response.transaction?.request;
    const open = this.#open.find((each) => each.request === request);
    if (!open) return undefined;
    const { code } = response;
    const isFirst = request === this.invite;
    if (code >= 200) this.#open = this.#open.length === 1 ? NONE : this.#open.filter((each) => each !== open);
    if (isFirst && code >= 300 && this.wantsRetry?.(response)) {
      this.#redial();
      return undefined;
    }
    if (isFirst && code >= 200) this.#conclude(response);
    const isKept = isFirst && this.watcher?.(response);
    const isRelayed = open.origin !== undefined && open.origin.leg === this.linked;
    if (response.type === 'INVITE' && code >= 200 && code < 300 && !isRelayed && !this.acksLater)
      this.send(this.build('ACK'));
    if (code >= 200) open.settle?.(response);
    if (isFirst && this.isDetached) this.#forget();
    return { leg: this, message: response, origin: isKept ? undefined : open.origin };
  }

  #transmit(message: Jsip): void {
    // The first INVITE keeps the caller's CSeq, because a PRACK's RAck refers to that number.
    if (message.code === 0 && message !== this.invite) message.cseq = (this.#lastCseq % 2 ** 30) + 1;
    if (message.code === 0) this.#lastCseq = message.cseq;
    this.#lastActivity = Date.now();
    if (!this.isDetached) this.media.sending(message);
    sendMsg(message);
  }

  #redial(): void {
    this.wantsRetry = undefined;
    this.invite = withoutBody(
      jsipMsgClone(
        this.invite,
        this.call.newDialogueId(() => this),
      ),
    );
    this.state = 'new';
    this.send(this.invite, { request: this.invite });
  }

  #conclude(response: Jsip): void {
    clearTimeout(this.#noAnswer?.timer);
    this.#final = response;
    this.code = response.code;
    this.concludedAt = this.#lastActivity;
    this.#response?.settle(response);
    if (response.code >= 300) return this.#end();
    this.state = 'established';
    this.call.legEstablished();
  }

  #forget(): void {
    const { requestUri, from, to, dialogueId } = this.invite;
    this.invite = jsipMsgReq('INVITE', requestUri, from, to, dialogueId);
    this.#final = this.media.local = undefined;
  }

  #end(): void {
    const open = this.#waiting ? [...this.#open, ...this.#waiting.flatMap(([, each]) => each ?? [])] : this.#open;
    this.state = 'ended';
    this.#open = NONE;
    this.#waiting = undefined;
    clearTimeout(this.#noAnswer?.timer);
    if (this.startedAt !== undefined) this.concludedAt ??= Date.now();
    this.code ??= 487;
    this.#response?.settle(this.#final ?? jsipMsgRes(this.invite, 487));
    this.#ended?.settle();
    for (const wake of this.#wakers ?? NONE) wake();
    for (const each of open) if (each.request !== this.invite) abandon(each);
    this.call.legEnded();
  }

  #startNoAnswerTimer(): void {
    const noAnswer = this.#noAnswer;
    if (!noAnswer || this.direction === 'incoming') return;
    clearTimeout(noAnswer.timer);
    allowRinging(this.invite.dialogueId, Date.now() - (this.startedAt ?? 0) + noAnswer.ms + RING_SLACK_MS);
    noAnswer.timer = setTimeout(() => {
      sendJsipTerm(this.invite.dialogueId);
      this.call.receive(this, jsipMsgRes(this.invite, 408));
    }, noAnswer.ms);
  }

  async #pause(ms: number): Promise<void> {
    if (this.state === 'ended') return;
    const pause = new Deferred<void>();
    const wake = (): void => pause.settle();
    const timer = setTimeout(wake, ms);
    (this.#wakers ??= new Set()).add(wake);
    await pause;
    this.#wakers.delete(wake);
    clearTimeout(timer);
  }
}

/** The request's leg has ended, so whoever waits for its response gets a 487. */
function abandon({ request, origin, settle }: Open): void {
  settle?.(jsipMsgRes(request, 487));
  if (origin && origin.request !== origin.leg.invite) origin.leg.send(jsipMsgRes(origin.request, 487));
}
