import type { LegStatus, TransferDecision, TransferRequest } from '../../sandbox/contract/boundary/calls.ts';
import type { Message, Method, Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { carriesOffers, inSuccession } from '../../sandbox/contract/protocol/sdp.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import type { CallRecord } from '../charging/call-record.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { LONGEST_RING_MS, type Owner } from '../dialogue/interfaces.ts';
import { OwnOffer } from '../dialogue/own-offer.ts';
import type { Session } from '../dialogue/session.ts';
import type { Call } from './call.ts';
import { noteArrival, noteDeparture, type Arrival, type Forward } from './in-transit.ts';
import { checkMedia } from './media-check.ts';
import { Negotiation } from './negotiation.ts';
import { follow, redirectable } from './redirection.ts';
import { isForRelay, isInviteRelayed } from './relay.ts';
import { receiveRefer } from './transfer.ts';

/** A longer `Allow` header is not kept. One that lists every method of SIP has about 110 characters. */
const MAX_ALLOW_LENGTH = 256;

const NONE: readonly never[] = [];

/** The plugin's end of a leg. */
export interface LegListener extends Owner {
  /** The number by which the instance knows the leg. */
  readonly handle: number;
  /** Returns `false` if the plugin wants no say. Otherwise it calls `decide` later. */
  askAboutTransfer?(request: TransferRequest, decide: (decision: TransferDecision) => void): boolean;
  transferEnded?(code: number): void;
}

/** A transfer or a replacement that is under way, and will give a leg another dialogue. */
export interface LegChange {
  /** The leg counts as established, though its new dialogue is not yet. */
  readonly holdsLeg: boolean;
  /** Returns whether a message from the leg's dialogue is for the change alone. */
  takes(message: Message, cseq: number): boolean;
  /** The plugin or the relay sends an ACK on the leg. */
  acknowledged?(ack: Request): void;
  /** The leg is ending. */
  abandon(): void;
}

/** One party of a call. It owns the party's INVITE dialogue, and gives each message to the plugin or to the relay. */
export class Leg implements Owner {
  call: Call;
  dialogue: Dialogue;
  /** As the plugin knows it. A dialogue that takes the place of the first may have the other direction. */
  readonly isOutgoing: boolean;
  change: LegChange | undefined;
  /** The plugin's end of the dialogue. There is none while the call has no instance. */
  listener: LegListener | undefined;
  readonly media = new Negotiation();
  /** Set once the descriptions that the peer is sent no longer all come from one party. */
  rewritesOrigin = false;
  /** The call record whose time ends with this leg. */
  record: CallRecord | undefined;
  /** Set for a restored leg whose record had ended, so that its plugin does not open another. */
  hadRecord = false;
  /** The call record that charges for the time with this leg's peer. */
  ratedIn: CallRecord | undefined;
  /** The host has followed a redirection, in a call on the callee's behalf. */
  isForwarded = false;
  /** The peer's messages that the plugin has been given and has not passed on, oldest first. */
  inTransit: readonly Arrival[] = NONE;
  /** Our open requests on this leg that the relay may have to finish. */
  forwards: readonly Forward[] = NONE;
  /** The leg that the relay passes the peer's next ACK to. */
  ackTo: Leg | undefined;
  /** The peer's last `Allow` header. */
  allow: string | undefined;
  /** How long the plugin means to let the peer ring, if it has said. */
  plannedRingMs = 0;
  /** The first INVITE, while the host would follow a redirection of it. */
  #redirectable: Request | undefined;
  /** The peer may not be the one whose 2xx the plugin acknowledges. */
  #hasMoved = false;
  #lastActivity = 0;

  constructor(call: Call, dialogue: Dialogue, listener: LegListener | undefined, isOutgoing?: boolean) {
    this.call = call;
    this.dialogue = dialogue;
    this.isOutgoing = isOutgoing ?? this.session.weCalled;
    this.listener = listener;
  }

  get session(): Session {
    return this.dialogue.session as Session;
  }

  get isEstablished(): boolean {
    return this.session.state === 'established' || this.change?.holdsLeg === true;
  }

  get status(): LegStatus {
    const { sent } = this.media;
    return {
      sent: sent && { body: sent.body, type: sent.type },
      allow: this.allow,
      idleMs: Math.max(Math.round(this.dialogue.context.clock.now() - this.#lastActivity), 0),
      lastCseq: this.dialogue.nextBye.CSeq - 1,
    };
  }

  // As the owner of its dialogue.

  get handlesCancel(): boolean {
    // A new party's first INVITE is not one that the plugin has seen.
    if (this.change?.holdsLeg) return false;
    return this.listener?.handlesCancel === true && !this.call.relays(this) && !isInviteRelayed(this);
  }

  /** A caller is being served while another party is rung or plays to it, or while the plugin waits for something. */
  get isServing(): boolean {
    const isOut = ({ session, isOutgoing }: Leg): boolean => isOutgoing && session.state !== 'ended';
    return this.call.legs.some(isOut) || this.listener?.isServing === true;
  }

  get isBehind(): boolean {
    return this.listener?.isBehind === true;
  }

  /** A callee may ring for as long as a SIP caller would wait, whatever the callee's own protocol. */
  get ringMs(): number {
    const { context, peer } = this.dialogue;
    // The SLP behind a loopback times its own callee out.
    if (peer.loopbacks) return LONGEST_RING_MS;
    const caller = this.call.legs.find(({ session }) => session.state === 'called')?.dialogue.peer;
    return Math.max(this.plannedRingMs, caller?.speaksSip && !peer.speaksSip ? context.timersOf(caller).prTimer : 0);
  }

  changed(): void {
    this.call.changed();
  }

  acceptedLate(invite: Request, response: Response): void {
    this.media.acceptedLate(invite, response, this.call);
    checkMedia(this);
  }

  deliver(message: Message, method: Method, cseq: number, text?: string): void {
    if (this.change?.takes(message, cseq)) return;
    // A dialogue must not be called back while it delivers.
    if (message.Type === 'REFER') return queueMicrotask(() => receiveRefer(this, message));
    if (message.Type !== 'RESPONSE' || method !== 'INVITE' || message.Code < 200)
      return this.#pass(message, method, cseq, text);
    const [invite, contact] = [this.#redirectable, message[SipField.redirect]];
    this.#redirectable = undefined;
    if (contact !== undefined) message[SipField.redirect] = undefined;
    const response =
      invite && message.Code >= 300 ? follow(this, invite, message, contact ?? message.Contact) : message;
    this.#pass(response, method, cseq, response === message ? text : undefined);
  }

  #pass(message: Message, method: Method, cseq: number, text: string | undefined): void {
    const { call } = this;
    const isAnswer = method === 'INVITE' && message.Type === 'RESPONSE' && message.Code >= 200 && message.Code < 300;
    this.#noteActivity();
    this.#noteAllow(message.Allow);
    this.media.receiving(message, method, cseq, call);
    if (isAnswer) call.answered(false);
    if (message.Type === 'RESPONSE' && message.Code >= 200 && carriesOffers(method)) checkMedia(this);
    if (message.Type === 'BYE' && call.linkedTo(this)) call.hungUp ??= this;
    if (call.relays(this) || isForRelay(this, message, cseq))
      return call.table.relay.add(this, { message, cseq, method });
    noteArrival(this, { message, cseq, method });
    this.listener?.deliver(message, method, cseq, text);
  }

  ended(): void {
    this.change?.abandon();
    const { listener } = this;
    this.listener = undefined;
    listener?.ended();
    this.record?.ended();
    this.ratedIn?.ended();
    this.call.legEnded(this);
  }

  // For a transfer, a replacement or a redirection.

  /** Goes on with another dialogue. The old one is left without an owner, for the caller to end. */
  moveTo(next: Dialogue): void {
    const { dialogue: old, call } = this;
    // The new party has not seen the requests that the old one has yet to answer, so their senders may try again.
    for (const open of old.sent.all) if (open.isAwaited && old.session?.state === 'established') open.fail(491);
    old.owner = undefined;
    next.owner = this;
    this.dialogue = next;
    this.#hasMoved = true;
    this.allow = undefined;
    for (const leg of call.legs) leg.rewritesOrigin = true;
    call.changed();
  }

  /** Gives the plugin a re-INVITE, as if the peer had sent it. `report` gets the final response. */
  offerToOwner(content: Partial<Request>, report: (response: Response) => void): OwnOffer | undefined {
    const Body = inSuccession(this.media.received?.body, content.Body);
    return OwnOffer.make(this.dialogue, { ...content, Body }, report);
  }

  acknowledgeToOwner(cseq: number, content?: Partial<Request>): void {
    this.deliver({ ...this.dialogue.fromPeer('ACK'), CSeq: cseq, RelatedID: cseq, ...content }, 'ACK', cseq);
  }

  // Towards the peer.

  /** Sends a message of the plugin's. Returns `false` if it has no place in the dialogue. */
  send(message: Message): boolean {
    noteDeparture(this, message);
    return this.transmit(message);
  }

  /** Sends a message of the plugin's or of the relay's. */
  transmit(message: Message): boolean {
    const { dialogue, session, call } = this;
    if (session.state === 'ended') return dialogue.send(message);
    const answered = message.Type === 'RESPONSE' ? dialogue.served.find(message.CSeq)?.request : undefined;
    const isFirst = message.Type === 'INVITE' && session.state === 'calling' && dialogue.sent.all.length === 0;
    if (isFirst) this.#redirectable = redirectable(this, message);
    this.#noteActivity();
    this.media.sending(message, answered, call);
    const isPlaced = dialogue.send(message);
    if (answered && this.isEstablished) call.answered(!this.isOutgoing);
    if (message.Type !== 'ACK') return isPlaced;
    this.change?.acknowledged?.(message);
    checkMedia(this);
    return isPlaced || this.#hasMoved;
  }

  #noteActivity(): void {
    // A whole number takes no memory of its own.
    this.#lastActivity = Math.floor(this.dialogue.context.clock.now());
  }

  #noteAllow(allow: unknown): void {
    if (allow === undefined) return;
    const text = Array.isArray(allow) ? allow.filter((method) => typeof method === 'string').join() : allow;
    if (typeof text === 'string' && text.length <= MAX_ALLOW_LENGTH) this.allow = text;
  }
}
