import { hasBody, type Method, type Request, type Response } from '../../../sandbox/contract/protocol/message.ts';
import { carriesOffers } from '../../../sandbox/contract/protocol/sdp.ts';
import { refreshPeriod, TOLERATED_MISSES } from '../../../sandbox/contract/protocol/session-refresh.ts';
import { refusalOf } from '../../../sandbox/contract/protocol/status.ts';
import type { Clock, Timer } from '../../base/clock.ts';
import { headersOf, incoming, type Content, type IncomingRequest } from './content.ts';
import { Emitter } from './emitter.ts';
import { withDirection } from './hold.ts';
import type { Link } from './link.ts';
import type { Transactions } from './transactions.ts';
import { isAboutTransfer, outcomeOf } from './transfer.ts';

export type CallState = 'calling' | 'ringing' | 'established' | 'ended';

export interface CallEnd {
  /** `local` and `remote` say who hung up or cancelled. `lost` is a connection or a session that timed out. */
  cause: 'local' | 'remote' | 'rejected' | 'lost';
  /** The final response, if the call was rejected. */
  response?: Response;
}

export interface CallEvents {
  /** A provisional response to our INVITE. */
  progress: Response;
  /** A request within the call, such as INFO or a re-INVITE. With no listener it is answered 405. */
  request: IncomingRequest;
  /** The ACK for our answer, which may carry a body. */
  ack: Request;
}

/** @internal */
export interface CallContext {
  link: Link;
  transactions: Transactions;
  clock: Pick<Clock, 'after'>;
  timeoutMs: number;
  inviteTimeoutMs: number;
  forget: (call: Call) => void;
}

export const DEFAULT_EXPIRE_S = 600;

/** One call, in either direction. It acknowledges responses and refreshes its session by itself. */
export class Call extends Emitter<CallEvents> {
  /** The early state is `calling` for an outgoing call, and `ringing` for an incoming call. */
  state: CallState;
  readonly invite: Request;
  /** For an outgoing call: the final response, whatever its code. */
  readonly response: Promise<Response | undefined>;
  readonly ended: Promise<CallEnd>;
  /** Whether this side has put the call on hold. */
  isHeld = false;
  readonly #context: CallContext;
  /** The session description that we have sent last. */
  #local: Content = {};
  #reportTransfer: ((code: number) => void) | undefined;
  /** The peer's INVITE that we have yet to answer. */
  #peerInvite: IncomingRequest | undefined;
  #lastCseq: number;
  #timer: Timer | undefined;
  #misses = 0;
  #reportEnd: (end: CallEnd) => void = () => undefined;
  readonly #isOurs: boolean;

  /** @internal */
  constructor(context: CallContext, invite: Request, isOurs: boolean) {
    super();
    this.#context = context;
    this.#isOurs = isOurs;
    this.invite = invite;
    this.state = isOurs ? 'calling' : 'ringing';
    this.#lastCseq = isOurs ? invite.CSeq : 0;
    this.ended = new Promise((resolve) => (this.#reportEnd = resolve));
    this.response = isOurs ? this.#invite(invite, (response) => this.#answered(response)) : Promise.resolve(undefined);
    if (isOurs) this.#keep({ body: invite.Body, headers: { 'Content-Type': invite['Content-Type'] } });
    else this.#peerInvite = this.#takeInvite(invite);
  }

  /** For an incoming call: sends 180, or 183 if there is a body. */
  ring(content?: Content): void {
    if (this.state === 'ringing') this.#peerInvite?.respond(content?.body === undefined ? 180 : 183, content);
  }

  answer(content?: Content): void {
    if (this.state === 'ringing') this.#peerInvite?.respond(200, content);
  }

  reject(code = 486, content?: Content): void {
    if (code < 300) throw new RangeError('a call is rejected with a code from 300');
    if (this.state === 'ringing') this.#peerInvite?.respond(code, content);
  }

  /** Sends a request within the call. Resolves to its final response, whatever the code. */
  request(
    method: 'INVITE' | 'UPDATE' | 'INFO' | 'MESSAGE' | 'PRACK' | 'OPTIONS' | 'NOTIFY',
    content?: Content,
  ): Promise<Response> {
    const request = this.#build(method, content);
    if (this.state === 'ended') return Promise.resolve(refusalOf(request, { code: 481 }));
    if (carriesOffers(method)) this.#keep(content);
    return method === 'INVITE' ? this.#invite(request) : this.#send(request);
  }

  /** Sends a re-INVITE with `offer`. By default that is our last SDP, with `a=sendonly`. Resolves to the final response. */
  hold(offer = withDirection(this.#local, 'sendonly')): Promise<Response> {
    return this.#setHeld(true, offer);
  }

  resume(offer = withDirection(this.#local, 'sendrecv')): Promise<Response> {
    return this.#setHeld(false, offer);
  }

  /**
   * Passes the other party on to an address, or to the other party of another call. Resolves to the outcome's status code.
   * With 200 this call has ended, and otherwise it goes on.
   */
  async transfer(target: string | Call): Promise<number> {
    if (this.state !== 'established') return 481;
    if (this.#reportTransfer) return 491;
    const headers =
      typeof target === 'string'
        ? { 'Refer-To': target }
        : { 'Refer-To': target.#isOurs ? target.invite.To : target.invite.From, Replaces: target.invite.DialogueID };
    const outcome = new Promise<number>((resolve) => (this.#reportTransfer = resolve));
    const { Code } = await this.#send(this.#build('REFER', { headers }));
    const code = Code < 300 ? await outcome : Code;
    this.#reportTransfer = undefined;
    if (code < 300) this.hangUp();
    return code;
  }

  /** Sends BYE or CANCEL, or declines, as the state needs. */
  hangUp(): void {
    this.#leave('local');
  }

  /** @internal */
  abandon(): void {
    this.#leave('lost');
  }

  /** @internal */
  receive(message: Request): void {
    const { Type: method } = message;
    if (method === 'ACK') return void this.emit('ack', message);
    const request =
      method === 'INVITE' && !this.#peerInvite
        ? this.#takeInvite(message)
        : incoming(
            this.#context.link,
            message,
            (code, content) => code < 300 && method === 'UPDATE' && this.#keep(content),
          );
    if (this.#reportTransfer && isAboutTransfer(message)) {
      const outcome = outcomeOf(message);
      if (outcome) this.#reportTransfer(outcome);
      return request.respond(200);
    }
    if (method === 'BYE' || method === 'CANCEL') {
      request.respond(200);
      if (method === 'BYE' || this.state === 'ringing') this.#end({ cause: 'remote' });
      return this.#peerInvite?.respond(487);
    }
    if (method === 'INVITE' && this.#peerInvite) return request.respond(491);
    if (method === 'INVITE') this.#peerInvite = request;
    if ((method === 'INVITE' || method === 'UPDATE') && !this.#isOurs && this.state === 'established')
      this.#keepAlive();
    if (method === 'UPDATE' && !hasBody(message)) request.respond(200);
    else if (!this.emit('request', request)) request.respond(405);
  }

  async #setHeld(isHeld: boolean, offer: Content): Promise<Response> {
    const response = await this.request('INVITE', offer);
    if (response.Code < 300) this.isHeld = isHeld;
    return response;
  }

  #keep({ body, headers }: Content = {}): void {
    if (body != null) this.#local = { body, headers: { 'Content-Type': headers?.['Content-Type'] } };
  }

  #takeInvite(invite: Request): IncomingRequest {
    return incoming(this.#context.link, invite, (code, content) => {
      if (code < 300) this.#keep(content);
      this.#peerInvite = undefined;
      if (this.state !== 'ringing') return;
      if (code < 300) this.#establish();
      else this.#end({ cause: 'local' });
    });
  }

  #invite(invite: Request, concluded?: (response: Response) => void): Promise<Response> {
    const { transactions, link, inviteTimeoutMs } = this.#context;
    return transactions.start(invite, inviteTimeoutMs, (response, isFromPeer) => {
      if (response.Code < 200) return void this.emit('progress', response);
      if (isFromPeer) link.send({ ...this.#build('ACK'), RelatedID: invite.CSeq });
      // The INVITE has failed locally, but the host may still have the call. BYE ends it, whether answered or not.
      else if (invite === this.invite) this.#bye();
      else this.#cancel(invite);
      concluded?.(response);
    });
  }

  #answered(response: Response): void {
    if (response.Code >= 300) this.#end({ cause: 'rejected', response });
    else if (this.state === 'calling') this.#establish();
    // The 2xx has crossed our CANCEL.
    else this.#bye();
  }

  #establish(): void {
    this.state = 'established';
    this.#keepAlive();
  }

  /** The caller refreshes the session. The callee ends the call if no refresh comes. */
  #keepAlive(): void {
    const { clock } = this.#context;
    const intervalMs = (this.invite.Expire || DEFAULT_EXPIRE_S) * 1000;
    this.#timer?.cancel();
    this.#timer = this.#isOurs
      ? clock.after(refreshPeriod(intervalMs), () => void this.#refresh())
      : clock.after(intervalMs, () => this.abandon());
  }

  async #refresh(): Promise<void> {
    this.#keepAlive();
    const { Code } = await this.#send(this.#build('UPDATE'));
    this.#misses = Code === 408 ? this.#misses + 1 : 0;
    if (Code === 481 || this.#misses >= TOLERATED_MISSES) this.abandon();
  }

  #leave(cause: 'local' | 'lost'): void {
    const { state } = this;
    this.#end({ cause });
    this.#peerInvite?.respond(state === 'ringing' ? 603 : 487);
    if (state === 'established') this.#bye();
    else if (state === 'calling') this.#cancel(this.invite);
  }

  #end(end: CallEnd): void {
    if (this.state === 'ended') return;
    this.state = 'ended';
    this.#timer?.cancel();
    this.#context.forget(this);
    this.#reportTransfer?.(487);
    this.#reportEnd(end);
  }

  #bye(): void {
    void this.#send(this.#build('BYE'));
  }

  #cancel(invite: Request): void {
    void this.#send({ ...this.#build('CANCEL'), RelatedID: invite.CSeq });
  }

  #send(request: Request): Promise<Response> {
    return this.#context.transactions.start(request, this.#context.timeoutMs);
  }

  #build(Type: Method, content?: Content): Request {
    const { From, To, DialogueID, 'Request-URI': uri } = this.invite;
    const addresses = this.#isOurs ? { 'Request-URI': uri, From, To } : { 'Request-URI': From, From: To, To: From };
    return { ...addresses, ...headersOf(content), Type, DialogueID, CSeq: ++this.#lastCseq };
  }
}
