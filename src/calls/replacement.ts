/**
 * An INVITE with `Replaces` (RFC 3891). Its sender takes the place of a leg's peer: it picks up a call that rings, retrieves
 * one that is parked, or completes an attended transfer.
 */
import {
  firstRoute,
  hasBody,
  isAnsweredByPlugin,
  type Message,
  type Request,
  type Response,
} from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { refusalOf, responseTo, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { isTrunk, type Owner, type Peer } from '../dialogue/interfaces.ts';
import { glarePauseMs, type OwnOffer } from '../dialogue/own-offer.ts';
import type { Destination } from '../dialogue/stack.ts';
import { Leg, type LegChange } from './leg.ts';
import { traceIn } from './on-behalf.ts';
import { asAnswer, contentOf, type Content } from './third-party-sdp.ts';

export const NOTHING_TO_REPLACE: Refusal = { code: 481, reason: 'Replaces names no call that can be taken over' };

/** Decides on an INVITE from `sender` whose `Replaces` names this dialogue, which is of the sender's own tenant. */
export function replacing(
  { owner: leg, peer, isSecure }: Dialogue,
  sender: Peer,
  invite: Request,
): Destination | Refusal {
  if (!(leg instanceof Leg) || leg.session.isCancelled) return NOTHING_TO_REPLACE;
  const { state } = leg.session;
  const isOwn = sender.id === peer.id;
  if (state === 'ended' || (!isOwn && (isTrunk(sender) || state === 'called'))) return NOTHING_TO_REPLACE;
  if (isSecure && invite[SipField.secure] !== true) return { code: 403, reason: 'The call is for a sips: URI' };
  if (state === 'established' && /;\s*early-only/i.test(String(invite.Replaces))) return { code: 486 };
  if (leg.change) return { code: 491, reason: 'A transfer is under way' };
  return { adopt: (dialogue) => new Replacement(leg, dialogue, invite) };
}

/** The owner of the new dialogue, until the leg takes that dialogue over. */
class Replacement implements Owner, LegChange {
  readonly #leg: Leg;
  readonly #old: Dialogue;
  readonly #dialogue: Dialogue;
  readonly #invite: Request;
  /** The re-INVITE for the other party of an established call, while it is open. */
  #reinvite: OwnOffer | undefined;
  /** The call has been answered to the plugin, and the new party waits for the answer in the plugin's ACK. */
  #awaitsAck = false;
  /** The old party has hung up before the re-INVITE was answered, and the leg has the new dialogue already. */
  #hasLeft = false;

  constructor(leg: Leg, dialogue: Dialogue, invite: Request) {
    this.#leg = leg;
    this.#old = leg.dialogue;
    this.#dialogue = dialogue;
    this.#invite = invite;
    leg.change = this;
    traceIn(leg.call, dialogue, invite);
    queueMicrotask(() => this.#start());
  }

  get holdsLeg(): boolean {
    return this.#awaitsAck || this.#hasLeft;
  }

  get #isCurrent(): boolean {
    return this.#leg.change === this;
  }

  /** Who the new party is, for the other party to show. */
  get #identity(): Partial<Request> {
    return { 'P-Asserted-Identity': this.#invite['P-Asserted-Identity'], Privacy: this.#invite.Privacy };
  }

  #start(): void {
    const { state } = this.#leg.session;
    if (!this.#isCurrent) return;
    if (state === 'established') this.#retrieve(0);
    else if (state === 'calling') this.#pickUp();
    else if (state === 'called') this.#redial();
    else this.abandon();
  }

  /** The old party stays in the call until the other party has accepted the new one's offer (RFC 3891 §3). */
  #retrieve(retries: number): void {
    const leg = this.#leg;
    const before = { Body: leg.media.received?.body, 'Content-Type': leg.media.received?.type };
    this.#reinvite = leg.offerToOwner({ ...this.#identity, ...contentOf(this.#invite) }, (response) => {
      const { Code: code, CSeq } = response;
      if (!this.#isCurrent) return code < 300 ? this.#undo(CSeq, before) : undefined;
      this.#reinvite = undefined;
      const pauseMs = this.#hasLeft ? undefined : glarePauseMs(code, retries);
      if (pauseMs !== undefined)
        return void this.#old.context.clock.after(pauseMs, () => this.#isCurrent && this.#retrieve(retries + 1));
      if (code >= 300 && this.#hasLeft) this.#hangUp();
      if (code >= 300) return this.#refuse({ code: code === 487 ? 481 : code });
      // The new party's own ACK goes to the plugin, with the answer if the 2xx has made the offer.
      const { 'P-Asserted-Identity': identity, Privacy } = response;
      const role = this.#dialogue.peer.loopbacks && !leg.isOutgoing ? { [SipField.replacesCaller]: true } : {};
      this.#accept({ ...contentOf(response), 'P-Asserted-Identity': identity, Privacy, ...role });
      this.#takeOver();
      this.#old.terminate(487);
    });
  }

  /** The new party has given up after the other party accepted its offer, so that one is turned back to the old party. */
  #undo(cseq: number, before: Content): void {
    const leg = this.#leg;
    if (!leg.isEstablished) return;
    leg.acknowledgeToOwner(cseq, hasBody(this.#invite) ? {} : before);
    if (hasBody(this.#invite))
      leg.offerToOwner(before, ({ Code, CSeq }) => Code < 300 && leg.isEstablished && leg.acknowledgeToOwner(CSeq));
  }

  /** The caller and the new party have each made an offer, as a rule. Each gets the other's as its answer. */
  #pickUp(): void {
    const ours = this.#ringing?.request;
    if (!ours) return this.abandon();
    const [callers, theirs] = [contentOf(ours), contentOf(this.#invite)];
    const identity = { 'P-Asserted-Identity': ours['P-Asserted-Identity'] ?? ours.From, Privacy: ours.Privacy };
    if (!hasBody(ours) && hasBody(this.#invite)) {
      this.#awaitsAck = true;
      return this.#answerCaller(theirs);
    }
    this.#accept({ ...asAnswer(callers, theirs, 'passive'), ...identity });
    // Without an offer from the new party, its ACK has the answer.
    if (hasBody(this.#invite) || !hasBody(ours)) this.#answerCaller(asAnswer(theirs, callers, 'active'));
  }

  get #ringing() {
    return this.#old.sent.all.find(({ request, isAwaited }) => request.Type === 'INVITE' && isAwaited);
  }

  #answerCaller(content: Content): void {
    const { request, awaitedAs } = this.#ringing ?? {};
    if (!this.#isCurrent || !request || awaitedAs === undefined || this.#old.session?.isCancelled)
      return this.abandon();
    this.#takeOver();
    this.#old.send({ ...this.#old.nextBye, Type: 'CANCEL', Reason: 'SIP;cause=200;text="Call completed elsewhere"' });
    this.#leg.deliver({ ...responseTo(request, 200), ...this.#identity, ...content } as Response, 'INVITE', awaitedAs);
  }

  /** The sender's own call has not been answered yet. It ends, and the sender is sent to where that call was going. */
  #redial(): void {
    const { request } = this.#old.served.all.find(({ request }) => request.Type === 'INVITE') ?? {};
    if (!request || !this.#dialogue.peer.loopbacks) return this.abandon();
    const slp = /;type=[\w-]+/.exec(firstRoute(request) ?? '')?.[0] ?? '';
    this.#leg.change = undefined;
    this.#old.cutOff();
    const Contact = (this.#old.dialled ?? request['Request-URI']) + slp;
    this.#dialogue.send({ ...responseTo(this.#invite, 302), Contact });
  }

  #accept(content: Partial<Response>): void {
    const privacy = this.#old.isOwnerPrivate && { Privacy: 'id' };
    this.#dialogue.send({ ...responseTo(this.#invite, 200), ...content, ...privacy });
  }

  #takeOver(): void {
    const leg = this.#leg;
    if (!this.#awaitsAck) leg.change = undefined;
    if (!this.#hasLeft) leg.moveTo(this.#dialogue);
    leg.call.table.plugin.reporter.stats.callsReplaced++;
    leg.call.trace?.note('log', `${this.#dialogue.peer.id} takes over`, `It takes the place of ${this.#old.peer.id}`);
  }

  /** The leg has lost both its old party and its new one. */
  #hangUp(): void {
    this.#leg.change = undefined;
    this.#leg.deliver(this.#dialogue.fromPeer('BYE'), 'BYE', 1);
  }

  #refuse(refusal: Refusal): void {
    const dialogue = this.#dialogue;
    if (this.#isCurrent) this.#leg.change = undefined;
    queueMicrotask(() => {
      if (dialogue.session?.state === 'called') dialogue.send(refusalOf(this.#invite, refusal));
      else if (dialogue.owner === this) dialogue.terminate(487);
    });
  }

  // As the change of the leg.

  takes(message: Message): boolean {
    if (this.#hasLeft) {
      if (message.Type === 'BYE' || message.Type === 'RESPONSE') return false;
      if (message.Type === 'CANCEL') this.#hangUp();
      else this.deliver(message);
      return true;
    }
    if (message.Type !== 'BYE' || !this.#reinvite) return false;
    // A transferor may hang up both of its calls as soon as its REFER has been accepted.
    this.#hasLeft = true;
    this.#reinvite.moveTo(this.#dialogue);
    this.#leg.moveTo(this.#dialogue);
    return true;
  }

  acknowledged(ack: Request): void {
    if (!this.#awaitsAck) return;
    this.#awaitsAck = false;
    this.#leg.change = undefined;
    this.#accept(contentOf(ack));
  }

  abandon(): void {
    this.#refuse(NOTHING_TO_REPLACE);
  }

  // As the owner of the new dialogue.

  deliver(message: Message): void {
    if (message === this.#invite || message.Type === 'RESPONSE') return;
    if (message.Type === 'ACK') queueMicrotask(() => this.#answerCaller(contentOf(message)));
    else if (isAnsweredByPlugin(message.Type)) queueMicrotask(() => this.#dialogue.send(responseTo(message, 491)));
  }

  ended(): void {
    if (this.#isCurrent) this.#leg.change = undefined;
  }
}
