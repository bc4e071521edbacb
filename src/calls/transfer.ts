/**
 * Call transfer (RFC 3515, RFC 5589). The host calls the target on the transferor's behalf, and then puts that dialogue in
 * the place of the transferor's. To the plugin and to the other party, all that happens is a re-INVITE.
 */
import type { TransferDecision } from '../../sandbox/contract/boundary/calls.ts';
import {
  eventOf,
  hasBody,
  isAnsweredByPlugin,
  type Message,
  type Method,
  type Request,
  type Response,
} from '../../sandbox/contract/protocol/message.ts';
import { carriesOffers } from '../../sandbox/contract/protocol/sdp.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { refusalOf, responseTo, type Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../base/clock.ts';
import { HIGHEST_ADOPTED_CSEQ, type Dialogue } from '../dialogue/dialogue.ts';
import { isTrunk, LONGEST_RING_MS, type Owner } from '../dialogue/interfaces.ts';
import { glarePauseMs, type OwnOffer } from '../dialogue/own-offer.ts';
import type { Leg, LegChange } from './leg.ts';
import { addressedTo, traceIn } from './on-behalf.ts';
import { ReferProgress } from './refer-progress.ts';
import { asOffer, contentOf, isStillTrue, offHold, type Content } from './third-party-sdp.ts';

/** The number by which our INVITE to the target is known. No plugin's request has it. */
const INVITE_CSEQ = 2 * HIGHEST_ADOPTED_CSEQ;
/** The transferor usually hangs up as soon as it hears of the success. */
const LAST_BYE_MS = 3000;

/** `deciding`: the plugin is being asked. `connecting`: the target has answered, and the other party gets its re-INVITE. */
type State = 'deciding' | 'calling' | 'connecting' | 'over';

type Target = NonNullable<ReturnType<typeof addressedTo>> & { Replaces?: unknown };

/** Call for each REFER that comes on a leg. */
export function receiveRefer(leg: Leg, refer: Request): void {
  const { dialogue, call } = leg;
  if (dialogue.served.find(refer.CSeq)?.request !== refer) return;
  const address = addressedTo(refer['Refer-To']);
  const refusal = address
    ? refusalFor(leg, address['Request-URI'])
    : { code: 400, reason: 'Refer-To must be one address' };
  if (address && !refusal) return new Transfer(leg, refer).start({ ...address, Replaces: refer.Replaces });
  call.table.plugin.reporter.stats.transfers.add('refused');
  dialogue.send(refusalOf(refer, refusal as Refusal));
}

function refusalFor(leg: Leg, uri: string): Refusal | undefined {
  const { call } = leg;
  if (/;method=(?!INVITE\b)/i.test(uri)) return { code: 403, reason: 'A REFER can only ask for a call' };
  if (leg.change) return { code: 491, reason: 'A transfer is under way' };
  if (!leg.isEstablished || !call.legs.some((other) => other !== leg && other.isEstablished))
    return { code: 403, reason: 'The call has no other party to transfer' };
  // The next instance may want a say.
  if (!call.attachment && call.saved !== undefined)
    return { code: 503, reason: "The call's SLP is being started again", retryAfter: 2 };
  return undefined;
}

/** The owner of the target's dialogue, until the leg takes that dialogue over. */
class Transfer implements LegChange, Owner {
  readonly ringMs = LONGEST_RING_MS;
  readonly #leg: Leg;
  readonly #refer: Request;
  /** The transferor's dialogue. */
  readonly #from: Dialogue;
  #to: Dialogue | undefined;
  #state: State = 'deciding';
  #progress: ReferProgress | undefined;
  /** What the target has been offered. */
  #offer: Content = {};
  /** The re-INVITE for the other party. */
  #reinvite: OwnOffer | undefined;
  #isAttended = false;
  /** Whether the call with the target is the transferor's own. A call to the transferor is then charged no further. */
  #paysForTarget = false;
  /** The transferor has hung up, and the leg has the target's dialogue already. */
  #hasLeft = false;
  #timer: Timer | undefined;

  constructor(leg: Leg, refer: Request) {
    this.#leg = leg;
    this.#refer = refer;
    this.#from = leg.dialogue;
  }

  get holdsLeg(): boolean {
    return this.#hasLeft && this.#state !== 'over';
  }

  start(target: Target): void {
    const { context, peer } = this.#from;
    const request = { id: this.#refer.CSeq, userid: peer.id, to: target.To, isAttended: target.Replaces != null };
    const decide = (decision: TransferDecision): void => this.#decided(target, decision);
    this.#leg.change = this;
    if (!this.#leg.listener?.askAboutTransfer?.(request, decide)) return decide(null);
    this.#timer = context.clock.after(context.timersOf(peer).transTimer, () => decide(500));
  }

  #decided(asked: Target, decision: TransferDecision): void {
    const from = this.#from;
    if (this.#state !== 'deciding') return;
    this.#timer?.cancel();
    const code = typeof decision === 'number' ? decision : 202;
    const isOpen = from.served.find(this.#refer.CSeq)?.request === this.#refer;
    if (isOpen) from.send({ ...responseTo(this.#refer, code), ...ReferProgress.headersFor(this.#refer) });
    if (code !== 202 || !isOpen) return this.#finish(isOpen ? code : 408, 'refused');
    this.#state = 'calling';
    this.#progress = new ReferProgress(from, this.#refer);
    this.#call(addressedTo(decision) ?? asked);
  }

  #call(target: Target): void {
    const { call, media } = this.#leg;
    const { plugin } = call.table;
    const from = this.#from;
    const { peer } = from;
    this.#isAttended = target.Replaces != null;
    this.#offer = media.sent ? offHold(asOffer({ Body: media.sent.body, 'Content-Type': media.sent.type })) : {};
    const transferor = isTrunk(peer) ? undefined : peer.id;
    const invite: Request = {
      Type: 'INVITE',
      From: from.nextBye.From,
      DialogueID: '',
      CSeq: INVITE_CSEQ,
      ...target,
      ...this.#offer,
      ...(!this.#isAttended &&
        transferor && { 'P-Asserted-Identity': transferor, 'Referred-By': `<sip:${transferor}>` }),
      ...((from.isOwnerPrivate || from.isPeerPrivate) && { Privacy: 'id' }),
      ...(from.isSecure && { [SipField.secure]: true }),
      [SipField.followRedirects]: true,
    };
    const to = plugin.context.router.openFor(peer, invite, `transfer:${target.To}`, plugin.name);
    if ('code' in to) return this.#finish(to.code, 'failed');
    call.trace?.note('log', `transfer to ${target.To}`, `The host calls on behalf of ${peer.id}`);
    traceIn(call, to);
    this.#to = to;
    to.owner = this;
    if (this.#hasLeft) this.#leg.moveTo(to);
    to.send(invite);
  }

  // From the leg's dialogue.

  takes(message: Message, cseq: number): boolean {
    if (this.#hasLeft) return this.#takeFromTarget(message, cseq);
    if (message.Type === 'SUBSCRIBE' && eventOf(message) === 'refer' && this.#progress) {
      queueMicrotask(() => this.#progress?.refresh(message));
      return true;
    }
    if (message.Type !== 'BYE' || !this.#to) return false;
    // Many phones hang up as soon as a blind transfer has been accepted.
    this.#hasLeft = true;
    if (!this.#isAttended) this.#leg.ratedIn?.passedOn('transferred');
    this.#reinvite?.moveTo(this.#to);
    this.#leg.moveTo(this.#to);
    return true;
  }

  abandon(): void {
    this.#finish(487, 'failed');
  }

  // From the target's dialogue.

  deliver(message: Message, _method: Method, cseq: number): void {
    if (!this.#takeFromTarget(message, cseq) && message.Type === 'BYE') this.abandon();
  }

  ended(): void {
    this.abandon();
  }

  /** Returns `false` for a message that is for the plugin. */
  #takeFromTarget(message: Message, cseq: number): boolean {
    const to = this.#to;
    if (message.Type === 'RESPONSE') {
      if (cseq === INVITE_CSEQ && this.#state === 'calling') this.#heard(message);
      return cseq === INVITE_CSEQ;
    }
    if (!isAnsweredByPlugin(message.Type) || cseq > HIGHEST_ADOPTED_CSEQ) return false;
    const isOffer = carriesOffers(message.Type) && (message.Type === 'INVITE' || hasBody(message));
    queueMicrotask(() => to?.send(responseTo(message, isOffer ? 491 : 200)));
    return true;
  }

  #heard(response: Response): void {
    const { Code: code } = response;
    if (code < 200) return this.#progress?.report(code);
    // The transferor's own call to the target was still ringing, so the target is called afresh.
    const redialled = code === 302 && this.#isAttended ? addressedTo(response.Contact) : undefined;
    if (redialled && this.#to) this.#to.owner = undefined;
    if (redialled) return this.#call(redialled);
    if (code >= 300) return this.#finish(code, 'failed');
    this.#paysForTarget = !this.#isAttended || response[SipField.replacesCaller] === true;
    this.#state = 'connecting';
    queueMicrotask(() => {
      if (this.#offer.Body != null) this.#acknowledge({});
      this.#connect(response, 0);
    });
  }

  #acknowledge(content: Content): void {
    this.#to?.send({ ...this.#to.nextBye, Type: 'ACK', ...content });
  }

  /** Offers the other party the target's description. The transferor keeps the call until that has been accepted. */
  #connect(answer: Response, retries: number): void {
    if (this.#state !== 'connecting') return;
    const identity = { 'P-Asserted-Identity': answer['P-Asserted-Identity'], Privacy: answer.Privacy };
    this.#reinvite = this.#leg.offerToOwner({ ...identity, ...asOffer(contentOf(answer)) }, (response) => {
      if (this.#state !== 'connecting') return;
      if (response.Code < 300) return this.#connected(response);
      const pauseMs = glarePauseMs(response.Code, retries);
      if (pauseMs === undefined) return this.#finish(response.Code, 'failed');
      this.#timer = this.#from.context.clock.after(pauseMs, () => this.#connect(answer, retries + 1));
    });
  }

  #connected(response: Response): void {
    const [leg, from, answer] = [this.#leg, this.#from, contentOf(response)];
    if (!this.#hasLeft) leg.moveTo(this.#to as Dialogue);
    if (this.#paysForTarget) leg.ratedIn?.passedOn('transferred');
    this.#finish(200, 'connected');
    leg.acknowledgeToOwner(response.CSeq);
    if (this.#offer.Body == null) this.#acknowledge(answer);
    else if (!isStillTrue(this.#offer, answer))
      leg.call.table.relay.offer(leg, { body: asOffer(answer).Body, type: answer['Content-Type'] });
    if (!this.#hasLeft) from.context.clock.after(LAST_BYE_MS, () => from.terminate(487));
  }

  #finish(code: number, result: 'connected' | 'failed' | 'refused'): void {
    const [leg, to] = [this.#leg, this.#to];
    if (this.#state === 'over') return;
    this.#state = 'over';
    this.#timer?.cancel();
    this.#progress?.report(code);
    leg.listener?.transferEnded?.(code);
    leg.call.table.plugin.reporter.stats.transfers.add(result);
    leg.call.trace?.note('log', `transfer ${result}`, `Its status is ${code}`, result !== 'connected');
    // A leg that has the target's dialogue keeps this transfer, which takes the response to its own INVITE.
    if (result === 'connected' || !this.#hasLeft) leg.change = undefined;
    if (result === 'connected' || !to) return;
    if (this.#hasLeft) leg.deliver(to.fromPeer('BYE'), 'BYE', 1);
    else to.owner = undefined;
    queueMicrotask(() => to.terminate(487));
  }
}
