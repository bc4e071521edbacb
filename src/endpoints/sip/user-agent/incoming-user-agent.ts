import { randomUUID } from 'node:crypto';
import { hasBody, type Request, type Response } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import type { SipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { responseTo } from '../../../../sandbox/contract/protocol/status.ts';
import { MAX_DIALOGUE_ID_LENGTH } from '../../../../sandbox/contract/protocol/syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import type { Tap } from '../../../dialogue/interfaces.ts';
import { bodyOf, copyBody } from '../mapping/body.ts';
import { listed } from '../mapping/headers.ts';
import { routerOf, selectionOf } from '../mapping/routing.ts';
import { MAX_KEPT_BYTES, tagOf, type Bytes, type SipMessage } from '../syntax/message.ts';
import { header, MAX_FORWARDS, type OwnResponse } from '../syntax/write.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { isSecure } from '../transport/flow.ts';
import { contactOf, MAX_FORKS, type SipDialogue } from './dialogue.ts';
import { OfferAnswer } from './offer-answer.ts';
import { ReliableResponses } from './reliable.ts';
import { haveSameStreams, originOf } from './sdp.ts';
import type { SipEndpoint } from './sip-endpoint.ts';
import { SipUserAgent } from './user-agent.ts';

/** A subscription outlasts its user agents, and its NOTIFYs' `CSeq` must still rise, so that starts from the time. */
const CSEQ_EPOCH = Date.UTC(2025, 0);
const risingCseq = (): number => Math.floor((Date.now() - CSEQ_EPOCH) / 500) % 2 ** 31;

/** A proxy may cancel an INVITE that has had no provisional response for three minutes (RFC 3261 §13.3.1.1). */
const PROGRESS_MS = 60_000;

/** The user agent of a dialogue that a peer has started. */
export class IncomingUserAgent extends SipUserAgent {
  readonly ownsCallId = false;
  /** The first request, until it has its final response. */
  #first: IncomingRequest | undefined;
  #cseq = 0;
  #forks = 0;
  /** For a subscription: the parameters by which its refreshes find the same SLP. */
  #selection = '';
  /** For each early dialogue, the SDP origin (`o=`) of the description that we sent in it. */
  #origins: Map<SipDialogue, string> | undefined;
  #reliable: ReliableResponses | undefined;
  #expiry: Timer | undefined;
  #progressTimer: Timer | undefined;
  #forget: (() => void) | undefined;

  /** Whether the request is one that has reached us on another path already (RFC 3261 §8.2.2.2). */
  static isMerged({ method, callId, cseq, from, uri }: SipMessage, endpoint: SipEndpoint): boolean {
    const agent = endpoint.agents.get(callId);
    const first = agent instanceof IncomingUserAgent ? agent.#first?.request : undefined;
    return first?.method === method && first.cseq === cseq && first.uri === uri && tagOf(first.from) === tagOf(from);
  }

  constructor(endpoint: SipEndpoint, first: IncomingRequest) {
    const { callId, method, to } = first.request;
    const isFree = callId.length <= MAX_DIALOGUE_ID_LENGTH && !endpoint.agents.has(callId);
    const id = isFree ? callId : randomUUID();
    // A refresh of a subscription that we no longer know takes it up again, under the tag that its watcher has.
    const tag = /^[\da-f]{20}$/.test(tagOf(to)) && !endpoint.context.agents.has(tagOf(to)) ? tagOf(to) : undefined;
    super(endpoint, id, callId, undefined, method === 'SUBSCRIBE' ? risingCseq() : 0, tag);
    this.#first = first;
  }

  /** Gives the first request to the stack. `uri` is its Request-URI. */
  start(uri: SipUri): void {
    const first = this.#first as IncomingRequest;
    const { request } = first;
    const { headers, method } = request;
    const { addresses } = this.endpoint;
    const { clock } = this.context;
    const message = this.translate(request);
    const router = routerOf(request, uri, addresses);
    // The refresh of a subscription is addressed to our Contact, which names no user.
    message['Request-URI'] =
      tagOf(request.to) === '' ? addresses.toJsip(this.endpoint.dialled(uri, request)) : message.To;
    if (uri.scheme === 'sips' || /^<sips:/i.test(headers.get('Route') ?? '')) message[SipField.secure] = true;
    this.needsTls = message[SipField.secure] === true && isSecure(first.flow.local.transport);
    this.isSubscription = method === 'SUBSCRIBE';
    if (this.isSubscription) this.#selection = selectionOf(router);
    this.keep(Math.min(request.bytes.length, MAX_KEPT_BYTES));
    message['Max-Forwards'] = Math.min(headers.number('Max-Forwards') ?? MAX_FORWARDS, 255) - 1;
    if (router !== undefined) message.Router = router;
    if (this.id !== this.callId) message['Call-ID'] = this.callId;
    this.#cseq = message.CSeq;
    if (this.endpoint.trunk) this.#forget = this.endpoint.arrivals.add(message);
    first.accept(this.endpoint.tenant).tag = this.tag;
    this.watchFlow(first.flow);
    if (method === 'INVITE') {
      const seconds = headers.number('Session-Expires');
      const expires = headers.number('Expires');
      if (seconds) message.Expire = seconds;
      if (headers.lists('Supported', '100rel') || headers.lists('Require', '100rel')) message.Supported = '100rel';
      // RFC 3261 §13.3.1
      if (expires !== undefined)
        this.#expiry = clock.after(expires * 1000, () => this.#timeOut(487, 'Expires', 'an answer'));
      this.#repeatLater({ code: 182 }, this.tag);
    }
    this.#newDialogue(first, 1);
    this.uas.pass({ incoming: first, respond: (response) => this.#respond(response) }, message);
    if (!this.handle) this.close();
    else if (method === 'INVITE') first.respond({ code: 100 });
  }

  override watch(tap: Tap): void {
    super.watch(tap);
    this.#first?.watch(tap);
  }

  /** We answer a PRACK here, unless it has a body or the plugin waits for it. Then it is passed on. */
  receivePrack(prack: IncomingRequest, dialogue: SipDialogue): void {
    const { request } = prack;
    const provisional = this.#reliable?.acknowledge(dialogue, request.headers.get('RAck') ?? '');
    if (!provisional) return prack.refuse({ code: 481 });
    const { sendersRseq } = provisional;
    if (dialogue.media.state === 'offerSent') dialogue.media.received(request.body);
    if (sendersRseq === undefined && request.body === '') {
      prack.respond({ code: 200 });
    } else {
      const message: Request = this.translate(request, dialogue);
      if (sendersRseq !== undefined) message.RAck = `${sendersRseq} ${this.#cseq} INVITE`;
      this.uas.pass({ incoming: prack, dialogue }, message);
    }
    this.#reliable?.proceed();
  }

  takeOwedPrack(): undefined {
    return undefined;
  }

  override close(): void {
    this.#conclude({ code: 487 });
    super.close();
  }

  override send(message: Request | Response): void {
    if (message.Type === 'UPDATE' && this.#answersInstead(message)) return;
    // Our 2xx is still waiting for a PRACK, so the caller has no call for a BYE to end. Its INVITE gets 487.
    if (message.Type !== 'BYE' || !this.#first) return super.send(message);
    this.#conclude({ code: 487 });
    this.dialogues = [];
    super.send(message);
  }

  /**
   * Before the answer, a caller can be sent an offer only if it knows UPDATE and has had our answer reliably (RFC 3311
   * §5.1). Otherwise the description goes to it as another answer to its own offer, and that offer answers the UPDATE.
   */
  #answersInstead(update: Request): boolean {
    const invite = this.#first?.request;
    const { media } = this.dialogueFor(update) ?? {};
    if (!invite?.body || !media || !hasBody(update) || (media.state === 'agreed' && this.allowsUpdate !== false))
      return false;
    const fits = haveSameStreams(invite.body, bodyOf(update)?.body ?? '');
    const answer = responseTo(update, fits ? 200 : 488);
    if (fits) copyBody(invite, answer);
    const { Body, Fork, 'Content-Type': type } = update;
    if (fits) this.#respond({ ...responseTo(update, 183), Body, Fork, 'Content-Type': type });
    queueMicrotask(() => this.pass(answer));
    return true;
  }

  #respond(message: Response): void {
    const first = this.#first;
    if (!first) return;
    const { method, headers } = first.request;
    const { Code: code } = message;
    const routes = code < 300 ? headers.all('Record-Route').map((route) => header('Record-Route', route)) : [];
    // RFC 6665 §4.2.1.1
    if (method === 'SUBSCRIBE' && code < 300) message.Expire ??= headers.number('Expires');
    const response = this.uas.translate(first, message, routes.join(''), this.#selection);
    if (response.code !== code && code >= 200 && code < 300) return this.#giveUp(response.code);
    if (code >= 300 || (code >= 200 && method !== 'INVITE')) return this.#conclude(response);
    if (method !== 'INVITE' || response.code === 100) return;

    const dialogue = this.#dialogueFor(first, message.Fork, response);
    if (code < 200) return this.#progress(first, dialogue, message, response);
    const accept = (): void => {
      this.confirm(dialogue);
      this.#conclude(withAnswer(response, dialogue), dialogue);
    };
    if (!this.#reliable) return accept();
    // The stack regards the call as answered and would ignore a CANCEL, so we handle one here while the 2xx waits.
    first.accept(this.endpoint.tenant).onCancel = (cancel) => {
      cancel.respond({ code: 200 });
      this.#giveUp(487);
    };
    this.#reliable.whenFree(accept);
  }

  #progress(first: IncomingRequest, dialogue: SipDialogue, { Require, RSeq }: Response, given: OwnResponse): void {
    const { headers } = first.request;
    const { media } = dialogue;
    const isRequired = headers.lists('Require', '100rel');
    const isWanted = listed(Require, '100rel');
    // The first reliable response to an INVITE without SDP makes the offer (RFC 3262 §5), and a preview is no offer.
    const isPossible = media.state !== 'none' || (isWanted && Boolean(given.body));
    const isReliable = isPossible && (isRequired || (isWanted && headers.lists('Supported', '100rel')));
    if (isRequired && !isReliable) return;
    const response = media.inOrder(given);
    if (!isReliable) {
      if (media.state === 'offerReceived') media.previewed(response);
      this.#repeatLater(response, dialogue.localTag);
      return first.respond(response, dialogue.localTag);
    }
    media.sent(response);
    this.#reliable ??= new ReliableResponses(this.context.clock, first, () => this.#timeOut(504, '64 × T1', 'a PRACK'));
    this.#reliable.send({
      dialogue,
      response,
      sendersRseq: (isWanted && typeof RSeq !== 'object' && Number(RSeq)) || undefined,
    });
  }

  #repeatLater(response: OwnResponse, tag: Bytes): void {
    this.#progressTimer?.cancel();
    this.#progressTimer = this.context.clock.after(PROGRESS_MS, () => {
      this.#repeatLater(response, tag);
      if (!this.#first?.request.headers.lists('Require', '100rel')) this.#first?.respond(response, tag);
    });
  }

  #timeOut(code: number, timer: string, what: string): void {
    this.endpoint.timedOut(timer, `a SIP caller's INVITE ends for want of ${what}`);
    this.#giveUp(code);
  }

  #conclude(response: OwnResponse, dialogue = this.dialogues[0]): void {
    const incoming = this.#first;
    if (!incoming) return;
    this.#first = this.#origins = undefined;
    this.#expiry?.cancel();
    this.#progressTimer?.cancel();
    this.#forget?.();
    this.#reliable?.stop();
    this.uas.send({ incoming, cseq: this.#cseq }, response, dialogue?.localTag);
  }

  /** Answers the first request on our own initiative, and tells the plugin that its peer has left. */
  #giveUp(code: number): void {
    this.#conclude({ code });
    queueMicrotask(() => this.handle?.losePeer());
  }

  /**
   * A caller accepts only the first SDP answer in each dialogue (RFC 3261 §13.2.1). So when the SDP has another origin
   * or other media than before, as after an announcement, the response starts another early dialogue.
   */
  #dialogueFor(first: IncomingRequest, named: unknown, { body = '' }: OwnResponse): SipDialogue {
    const fork = typeof named === 'number' && Number.isInteger(named) && named > 1 ? named : 1;
    const origin = originOf(body);
    const known = this.dialogues.find((each) => each.fork === fork);
    const before = known && this.#origins?.get(known);
    const isSame = origin === undefined || ((before ?? origin) === origin && known?.media.accepts(body) !== false);
    const isFull = this.#forks >= MAX_FORKS;
    const dialogue = (isSame || isFull ? known : undefined) ?? (isFull ? this.dialogues[0] : undefined);
    const chosen = dialogue ?? this.#newDialogue(first, fork);
    if (origin !== undefined) (this.#origins ??= new Map()).set(chosen, origin);
    return chosen;
  }

  /** RFC 3261 §12.1.1. The newest dialogue goes first in the list, so a look-up by fork number finds it. */
  #newDialogue({ request, flow }: IncomingRequest, fork: number): SipDialogue {
    const { headers, from, to, cseq } = request;
    const localTag = tagOf(to) || (this.#forks === 0 ? this.tag : `${this.tag}.${this.#forks}`);
    const dialogue: SipDialogue = {
      fork,
      localTag,
      remoteTag: tagOf(from),
      local: `${headers.get('To')}${tagOf(to) ? '' : `;tag=${localTag}`}`,
      remote: headers.get('From') ?? '',
      target: contactOf(request) ?? from.uri,
      routes: headers.list('Record-Route'),
      hop: { flow },
      remoteCseq: cseq,
      media: new OfferAnswer(this),
    };
    if (request.method === 'INVITE') dialogue.media.received(request.body);
    this.#forks++;
    this.retarget(dialogue, request, flow);
    this.dialogues = [dialogue, ...this.dialogues];
    return dialogue;
  }
}

/** A 2xx must have the answer if the caller has had only a preview of it. */
function withAnswer(response: OwnResponse, { media: { state, local } }: SipDialogue): OwnResponse {
  if (response.body || state !== 'offerReceived') return response;
  return { ...response, lines: (response.lines ?? '') + local.lines, body: local.body };
}
