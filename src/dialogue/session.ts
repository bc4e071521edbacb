import { hasBody, type Request } from '../../sandbox/contract/protocol/message.ts';
import type { ClientTransaction } from './client-transaction.ts';
import type { Dialogue } from './dialogue.ts';
import type { ServerTransaction } from './server-transaction.ts';
import { Expiry, Refresher, type SessionTimer } from './session-timer.ts';

export type SessionState = 'called' | 'calling' | 'established' | 'ended';

type Input =
  | 'accepted' // an INVITE, ours or the peer's, got a 2xx
  | 'rejected' // an INVITE got any other final response
  | 'peerBye'
  | 'hangUp' // the owner wants the session over, in whatever way its state allows
  | 'expired'
  | 'peerLost';

type Action = 'startTimer' | 'cancelOurs' | 'abortTheirs' | 'sendBye' | 'tellOwnerBye' | 'close';

const TABLE: Record<SessionState, Partial<Record<Input, [next: SessionState, ...actions: Action[]]>>> = {
  called: {
    accepted: ['established', 'startTimer'],
    rejected: ['ended', 'close'],
    peerBye: ['ended', 'close'],
    hangUp: ['ended', 'close'],
    peerLost: ['ended', 'abortTheirs', 'close'],
  },
  calling: {
    accepted: ['established', 'startTimer'],
    rejected: ['ended', 'close'],
    peerBye: ['ended', 'close'],
    hangUp: ['calling', 'cancelOurs'],
    peerLost: ['ended', 'close'],
  },
  established: {
    peerBye: ['ended', 'close'],
    hangUp: ['ended', 'close', 'sendBye'],
    expired: ['ended', 'close', 'sendBye', 'tellOwnerBye'],
    peerLost: ['ended', 'close', 'tellOwnerBye'],
  },
  ended: {},
};

/** The state of an INVITE dialogue (RFC 3261 §13 to §15). */
export class Session {
  /** Whether the owner has given up the INVITE that would start the session. */
  isCancelled = false;
  readonly #dialogue: Dialogue;
  readonly #weCalled: boolean;
  #state: SessionState;
  #intervalMs: number;
  #timer: SessionTimer | undefined;
  /** `CSeq`s of the peer's INVITEs, or 0: the last one answered, and those whose 2xx or failure awaits its ACK. */
  #lastAnswered = 0;
  #unackedSuccess = 0;
  #unackedFailure = 0;
  /** The `CSeq` of our INVITE whose 2xx the owner has yet to acknowledge; else 0. */
  #owedAck = 0;
  #owesFirstAck = false;

  constructor(dialogue: Dialogue, invite: Request, state: 'called' | 'calling') {
    this.#dialogue = dialogue;
    this.#state = state;
    this.#weCalled = state === 'calling';
    this.#intervalMs = invite.Expire ? invite.Expire * 1000 : dialogue.context.timersOf(dialogue.peer).sessionTimer;
    dialogue.context.stats.sessions++;
    dialogue.tenant.quota.sessions++;
  }

  get state(): SessionState {
    return this.#state;
  }

  get weCalled(): boolean {
    return this.#weCalled;
  }

  get intervalMs(): number {
    return this.#intervalMs;
  }

  /** Whether the peer has yet to acknowledge a 2xx of ours. */
  get awaitsAck(): boolean {
    return this.#unackedSuccess !== 0;
  }

  /** Whether we have yet to acknowledge a 2xx of the peer's. */
  get owesAck(): boolean {
    return this.#owedAck !== 0;
  }

  get hasPendingInvite(): boolean {
    return this.#peerInvite !== undefined || this.#ownInvite !== undefined;
  }

  /**
   * Handles the requests that the stack deals with itself. Returns `false` for a request that the owner must answer.
   */
  absorbs(request: Request, text: string | undefined): boolean {
    switch (request.Type) {
      case 'ACK':
        this.#receiveAck(request, text);
        return true;
      case 'CANCEL':
        this.#receiveCancel(request, text);
        return true;
      case 'BYE':
        this.#receiveBye(request, text);
        return true;
      default:
        return this.#screen(request);
    }
  }

  #screen(request: Request): boolean {
    if (this.#state === 'ended') return this.#answer(request, 481);
    if (request.Type === 'INVITE' && this.hasPendingInvite) {
      this.#unackedFailure = request.CSeq;
      return this.#answer(request, 491);
    }
    if (this.#state !== 'established' || (request.Type !== 'INVITE' && request.Type !== 'UPDATE')) return false;
    this.#refresh(this.#weCalled ? undefined : request.Expire);
    return request.Type === 'UPDATE' && !hasBody(request) && this.#answer(request, 200);
  }

  /**
   * Before the owner's INVITE is sent: adds `Expire` if it has none. If we are the caller, its own `Expire` sets the
   * session interval.
   */
  offer(invite: Request): void {
    if (!invite.Expire) invite.Expire = this.#intervalMs / 1000;
    else if (this.#weCalled) this.#refresh(invite.Expire);
  }

  /** We have sent the final response to an INVITE of the peer's. */
  inviteAnswered(cseq: number, code: number, seconds: number): void {
    const accepted = code < 300;
    this.#lastAnswered = cseq;
    if (accepted) this.#unackedSuccess = cseq;
    this.#unackedFailure = accepted ? 0 : cseq;
    if (accepted && this.#state === 'called') this.#dialogue.context.stats.callSetUp(seconds);
    this.#handle(accepted ? 'accepted' : 'rejected');
  }

  /** The owner has been given the final response to an INVITE of ours. */
  inviteConcluded(cseq: number, code: number): void {
    if (code < 300) {
      this.#owedAck = cseq;
      this.#owesFirstAck = this.#state === 'calling';
    }
    this.#handle(code < 300 ? 'accepted' : 'rejected');
  }

  /** Sends the ACK of a 2xx, the owner's or our own. Returns `false` if none is due. */
  acknowledge(ack?: Request): boolean {
    if (this.#owedAck === 0) return false;
    this.#dialogue.sendRelated('ACK', this.#owedAck, ack);
    this.#owedAck = 0;
    return true;
  }

  /** Sends the owner's CANCEL. Returns `false` if there is nothing to cancel. */
  cancel(cancel: Request): boolean {
    const invite = this.#ownInvite;
    if (invite) {
      this.isCancelled ||= this.#state === 'calling';
      invite.cancel(cancel);
      return true;
    }
    // No INVITE is pending, so the owner's CANCEL may have crossed a 2xx that we had passed to it. Acknowledge that
    // 2xx, and end the session if it answered the first INVITE.
    if (!this.acknowledge()) return false;
    if (this.#owesFirstAck) this.expire();
    return true;
  }

  /** For a session that is made from a snapshot: it is established already. */
  restore(): void {
    this.#handle('accepted');
  }

  hangUp(code: number, bye?: Request): void {
    this.#handle('hangUp', code, bye);
  }

  expire(): void {
    this.#handle('expired');
  }

  losePeer(): void {
    this.#handle('peerLost');
  }

  /** `code` answers the peer's open requests if the session ends. `bye` is the owner's BYE, if it sent one. */
  #handle(input: Input, code = 487, bye?: Request): void {
    const transition = TABLE[this.#state][input];
    if (!transition) return;
    this.#state = transition[0];
    this.#dialogue.changed();
    for (let step = 1; step < transition.length; step++) this.#act(transition[step] as Action, code, bye);
  }

  #act(action: Action, code: number, bye: Request | undefined): void {
    const dialogue = this.#dialogue;
    switch (action) {
      case 'startTimer':
        if (!dialogue.peer.speaksSip)
          this.#timer = new (this.#weCalled ? Refresher : Expiry)(dialogue, this.#intervalMs);
        return;
      case 'cancelOurs':
        this.isCancelled = true;
        return this.#ownInvite?.cancel();
      case 'abortTheirs':
        return this.#peerInvite?.abort(code);
      case 'sendBye':
        // A SIP peer repeats its 2xx until the ACK comes. A JSIP peer gets no ACK that the owner has not sent.
        if (dialogue.peer.speaksSip) this.acknowledge();
        this.#owedAck = 0;
        return dialogue.sendOwn(bye ?? 'BYE');
      case 'tellOwnerBye':
        return dialogue.tellOwner('BYE');
      case 'close':
        this.#timer?.stop();
        dialogue.context.stats.sessions--;
        dialogue.tenant.quota.sessions--;
        dialogue.refuseAll(code);
        return this.#ownInvite?.giveUp();
    }
  }

  get #peerInvite(): ServerTransaction | undefined {
    return this.#dialogue.served.all.find(({ request }) => request.Type === 'INVITE');
  }

  get #ownInvite(): ClientTransaction | undefined {
    return this.#dialogue.sent.all.find(({ request, isAwaited }) => request.Type === 'INVITE' && isAwaited);
  }

  #answer(request: Request, code: number): true {
    this.#dialogue.answer(request, { code });
    return true;
  }

  #refresh(seconds: number | null | undefined): void {
    if (seconds && seconds * 1000 !== this.#intervalMs) this.#dialogue.changed();
    if (seconds) this.#intervalMs = seconds * 1000;
    this.#timer?.refreshed(this.#intervalMs);
  }

  #receiveAck(ack: Request, text: string | undefined): void {
    // Without RelatedID, an ACK has its INVITE's CSeq, or else belongs to the latest response.
    const related =
      ack.RelatedID ?? (ack.CSeq === this.#unackedSuccess ? ack.CSeq : this.#unackedFailure || this.#unackedSuccess);
    if (related === this.#unackedFailure) {
      this.#unackedFailure = 0;
    } else if (related === this.#unackedSuccess && this.#state === 'established') {
      this.#unackedSuccess = 0;
      this.#dialogue.passOn(ack, text);
    }
  }

  #receiveCancel(cancel: Request, text: string | undefined): void {
    const dialogue = this.#dialogue;
    const invite = this.#peerInvite;
    const related = cancel.RelatedID ?? invite?.request.CSeq ?? this.#lastAnswered;
    const isMatch = invite?.request.CSeq === related;
    const isTooLate = !isMatch && related !== 0 && related === this.#lastAnswered;
    if (dialogue.owner?.handlesCancel && !dialogue.openCancel && !isTooLate) {
      dialogue.acceptCancel(cancel, isMatch ? invite : undefined);
    } else if (isMatch && !dialogue.openCancel) {
      this.#answer(cancel, 200);
      invite.refuse(487);
      dialogue.passOn(cancel, text);
    } else {
      // A CANCEL that comes after the final response has no effect (RFC 3261 §9.2).
      this.#answer(cancel, isMatch || isTooLate ? 200 : 481);
    }
  }

  #receiveBye(bye: Request, text: string | undefined): void {
    this.#answer(bye, 200);
    if (this.#state === 'ended') return;
    this.#handle('peerBye');
    this.#dialogue.failAll(487);
    this.#dialogue.passOn(bye, text);
  }
}
