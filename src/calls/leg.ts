import type { LegStatus } from '../../sandbox/contract/boundary/calls.ts';
import type { Message, Method, Request, Response } from '../../sandbox/contract/protocol/message.ts';
import type { CallRecord } from '../charging/call-record.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Owner } from '../dialogue/interfaces.ts';
import type { Session } from '../dialogue/session.ts';
import { carriesOffers } from '../../sandbox/contract/protocol/sdp.ts';
import type { Call } from './call.ts';
import { noteArrival, noteDeparture, type Arrival, type Forward } from './in-transit.ts';
import { checkMedia } from './media-check.ts';
import { Negotiation } from './negotiation.ts';
import { isForRelay, isInviteRelayed } from './relay.ts';

/** A longer `Allow` header is not kept. One that lists every method of SIP has about 110 characters. */
const MAX_ALLOW_LENGTH = 256;

const NONE: readonly never[] = [];

/** One party of a call. It owns the party's INVITE dialogue, and gives each message to the plugin or to the relay. */
export class Leg implements Owner {
  call: Call;
  readonly dialogue: Dialogue;
  /** The plugin's end of the dialogue. There is none while the call has no instance. */
  listener: Owner | undefined;
  readonly media = new Negotiation();
  /** Set once the descriptions that the peer is sent no longer all come from one party. */
  rewritesOrigin = false;
  /** The call record whose time ends with this leg. */
  record: CallRecord | undefined;
  /** The peer's messages that the plugin has been given and has not passed on, oldest first. */
  inTransit: readonly Arrival[] = NONE;
  /** Our open requests on this leg that the relay may have to finish. */
  forwards: readonly Forward[] = NONE;
  /** The leg that the relay passes the peer's next ACK to. */
  ackTo: Leg | undefined;
  /** How long the plugin means to let the peer ring, if it has said. */
  plannedRingMs = 0;
  #allow: string | undefined;
  #lastActivity = 0;

  constructor(call: Call, dialogue: Dialogue, listener: Owner) {
    this.call = call;
    this.dialogue = dialogue;
    this.listener = listener;
  }

  get session(): Session {
    return this.dialogue.session as Session;
  }

  get isEstablished(): boolean {
    return this.session.state === 'established';
  }

  get status(): LegStatus {
    const { sent } = this.media;
    return {
      sent: sent && { body: sent.body, type: sent.type },
      allow: this.#allow,
      idleMs: Math.max(Math.round(this.dialogue.context.clock.now() - this.#lastActivity), 0),
      lastCseq: this.dialogue.nextBye.CSeq - 1,
    };
  }

  // As the owner of its dialogue.

  get handlesCancel(): boolean {
    return this.listener?.handlesCancel === true && !this.call.relays(this) && !isInviteRelayed(this);
  }

  /** A caller is being served while another party is rung or plays to it, or while the plugin waits for something. */
  get isServing(): boolean {
    const isOut = ({ session }: Leg): boolean => session.weCalled && session.state !== 'ended';
    return this.call.legs.some(isOut) || this.listener?.isServing === true;
  }

  get isBehind(): boolean {
    return this.listener?.isBehind === true;
  }

  /** A callee may ring for as long as a SIP caller would wait, whatever the callee's own protocol. */
  get ringMs(): number {
    const { context, peer } = this.dialogue;
    const caller = this.call.legs.find(({ session }) => session.state === 'called')?.dialogue.peer;
    return Math.max(this.plannedRingMs, caller?.speaksSip && !peer.speaksSip ? context.timersOf(caller).prTimer : 0);
  }

  acceptedLate(invite: Request, response: Response): void {
    this.media.acceptedLate(invite, response, this.call);
    checkMedia(this);
  }

  deliver(message: Message, method: Method, cseq: number, text?: string): void {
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
    const { listener } = this;
    this.listener = undefined;
    listener?.ended();
    this.record?.ended();
    this.call.legEnded(this);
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
    this.#noteActivity();
    this.media.sending(message, answered, call);
    const isPlaced = dialogue.send(message);
    if (answered && this.isEstablished) call.answered(!session.weCalled);
    if (message.Type === 'ACK') checkMedia(this);
    return isPlaced;
  }

  #noteActivity(): void {
    // A whole number takes no memory of its own.
    this.#lastActivity = Math.floor(this.dialogue.context.clock.now());
  }

  #noteAllow(allow: unknown): void {
    if (allow === undefined) return;
    const text = Array.isArray(allow) ? allow.filter((method) => typeof method === 'string').join() : allow;
    if (typeof text === 'string' && text.length <= MAX_ALLOW_LENGTH) this.#allow = text;
  }
}
