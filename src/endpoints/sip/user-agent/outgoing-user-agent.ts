import { hasBody, type Request, type Response } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import { needsTls } from '../../../dialogue/security.ts';
import { copyBody } from '../mapping/body.ts';
import { listed } from '../mapping/headers.ts';
import { MAX_KEPT_BYTES, tagOf, type Bytes, type SipMessage } from '../syntax/message.ts';
import { header, MAX_FORWARDS, NO_CONTENT, type Content } from '../syntax/write.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { newToken } from '../transaction/layer.ts';
import type { Flow } from '../transport/flow.ts';
import { OwedAck } from './acks.ts';
import { allowFor, supportedFor } from './capabilities.ts';
import { MAX_FORKS, type SipDialogue } from './dialogue.ts';
import { Failover } from './failover.ts';
import { OfferAnswer } from './offer-answer.ts';
import { RetryingRequest, type Result } from './retrying-request.ts';
import type { Move } from './roaming.ts';
import type { SipEndpoint, Target, Targets } from './sip-endpoint.ts';
import { askedOf, type Asked, type Open } from './uac.ts';
import { SipUserAgent } from './user-agent.ts';

/** RFC 3261 §25.1 */
const CALL_ID = /^[\w.!%*+`'~()<>:\\"/[\]?{}@-]{1,256}$/;

/** What is known of one callee that has responded. */
interface Fork {
  dialogue: SipDialogue;
  branch: RetryingRequest;
  rseq?: number;
  /** The callee's first reliable provisional response that had SDP. */
  described?: SipMessage;
  /** The `RAck` of a PRACK that waits for the plugin's answer to the offer in `described`. */
  owedPrack?: Bytes;
  ack?: OwedAck;
}

/**
 * The user agent of a dialogue that a plugin has started. The first request goes to every target at once, and each
 * target may fork it further.
 */
export class OutgoingUserAgent extends SipUserAgent implements Open {
  readonly ownsCallId = true;
  /** A reliable provisional response may already have answered the offer, so only the plugin can detect glare. */
  readonly isOffer = false;
  readonly #asked: Asked;
  readonly #method: string;
  readonly #madeNoOffer: boolean;
  readonly #forks: Fork[] = [];
  #content: Content;
  #branches: RetryingRequest[] = [];
  #failover: Failover | undefined;
  #failure: Result | undefined;
  #isConcluded = false;

  constructor(endpoint: SipEndpoint, request: Request) {
    // A plugin that records a call then knows the Call-ID of each of its legs.
    const wanted = request['SIP:Call-ID'] ?? (request.Type === 'INVITE' ? request.DialogueID : undefined);
    const callId = typeof wanted === 'string' && CALL_ID.test(wanted) ? wanted : newToken();
    super(endpoint, request.DialogueID, callId, request.Expire);
    this.#asked = askedOf(request);
    this.#method = request.Type;
    this.#madeNoOffer = !hasBody(request);
    this.#content = endpoint.contentOf(request, request.Type);
    this.allow = allowFor(request.Allow);
    this.needsTls = needsTls(request);
    this.isSubscription = request.Type === 'SUBSCRIBE';
  }

  get cseq(): number {
    return this.#asked.CSeq;
  }

  start(request: Request, targets: Targets): void {
    const { addresses } = this.endpoint;
    const { Type: method, To, 'Max-Forwards': hops } = request;
    const { From, 'From-Name': name, [SipField.fromParams]: params } = this.endpoint.shown(request);
    const { lines, body } = this.#content;
    // If we make no offer, a reliable response would bring one, and only a sender that knows PRACK could answer it.
    const takesReliable = body !== '' || listed(request.Supported, '100rel');
    const own = method === 'INVITE' ? this.allow + supportedFor(takesReliable, request[SipField.supported]) : '';
    const maxForwards = Number.isInteger(hops) ? Math.max(0, Math.min(hops as number, MAX_FORWARDS)) : MAX_FORWARDS;
    const common = { method, callId: this.callId, cseq: this.nextCseq(), maxForwards, lines: own + lines, body };
    this.uac.add(this);
    const branchTo = ({ uri, routes, hop, domain }: Target): RetryingRequest => {
      const from = `${addresses.partyToSip(From, name, domain, params)};tag=${this.tag}`;
      const to = addresses.partyToSip(To, undefined, domain);
      return new RetryingRequest(this, hop, { ...common, uri, routes, from, to }, (result, branch) =>
        this.#heard(result, branch),
      );
    };
    if (!Array.isArray(targets)) {
      this.#failover = new Failover(targets.trunk, {
        send: (server) => {
          this.dialogues = [];
          this.#branches = [branchTo(targets.at(server))];
          return this.#branches[0] as RetryingRequest;
        },
        giveUp: (code) => this.#conclude({ code }),
      });
      return this.#failover.start();
    }
    this.#branches = targets.map(branchTo);
    if (targets.length === 1) this.watchFlow(targets[0]?.hop.flow);
    if (targets.length === 0) queueMicrotask(() => this.#conclude({ code: 480 }));
  }

  cancel(content?: Content): void {
    this.#failover?.stop();
    for (const branch of this.#branches) branch.cancel(content);
  }

  /**
   * A NOTIFY may come before the response to its SUBSCRIBE (RFC 6665 §4.1.2.4). Whichever comes first makes the dialogue,
   * and the NOTIFYs of other forks get 481.
   */
  override dialogueOf(request: SipMessage): SipDialogue | undefined {
    const known = super.dialogueOf(request);
    const [branch] = this.#branches;
    if (known || !branch || !this.isSubscription || this.isConfirmed || request.method !== 'NOTIFY') return known;
    if (request.callId !== this.callId) return undefined;
    const { dialogue } = this.#newFork(branch, tagOf(request.from), request.headers.get('From') ?? '') ?? {};
    if (dialogue) this.confirm(Object.assign(dialogue, { routes: request.headers.list('Record-Route') }));
    return dialogue;
  }

  /** Outside a call, a request sent before any response has no dialogue yet, so it is addressed like the first. */
  override send(message: Request | Response): void {
    const [branch] = this.#branches;
    if (branch && this.#method !== 'INVITE' && this.dialogues.length === 0 && message.Type !== 'RESPONSE')
      this.#newFork(branch, '', branch.request.to);
    super.send(message);
  }

  override follow(move: Move): void {
    const moved = this.mayUse(move.hop) ? this.#branches.filter(({ hop }) => move.isFrom(hop)) : [];
    for (const branch of moved) branch.hop = move.hop;
    super.follow(move);
    if (moved.length > 0 && this.#branches.length === 1 && !this.isConfirmed) this.watchFlow(move.hop.flow);
  }

  receivePrack(prack: IncomingRequest): void {
    prack.refuse({ code: 481 });
  }

  takeOwedPrack(dialogue: SipDialogue): Bytes | undefined {
    const fork = this.#forks.find((each) => each.dialogue === dialogue);
    const rack = fork?.owedPrack;
    if (fork) fork.owedPrack = undefined;
    return rack && header('RAck', rack);
  }

  #heard(result: Result, branch: RetryingRequest): void {
    const { code, response, flow } = result;
    if (this.#failover?.takes(result, branch)) return;
    if (code >= 300 || !response || !flow) return this.#failed(result, branch);
    if (code >= 200) this.#branches = this.#branches.filter((other) => other !== branch);
    if (code < 200 && !this.endpoint.takesResponse()) return;
    const makesDialogue = this.#method === 'INVITE' && code > 100 && (code >= 200 || tagOf(response.to) !== '');
    const fork = makesDialogue ? this.#forkOf(response, flow, branch) : undefined;
    if (code >= 200 && makesDialogue) return fork && this.#answered(fork, response);
    if (code >= 200 && this.isSubscription && !this.isConfirmed) this.#subscribed(response, flow, branch);
    if (code >= 200) this.#conclude(result);
    else if (fork && response.headers.lists('Require', '100rel')) this.#progressedReliably(fork, response);
    else if (!this.#isConcluded) this.uac.report(this.#asked, result, fork?.dialogue);
  }

  #subscribed(response: SipMessage, flow: Flow, branch: RetryingRequest): void {
    const fork = this.#forkOf(response, flow, branch);
    if (fork) this.confirm(fork.dialogue);
  }

  /** RFC 3262 §4 */
  #progressedReliably(fork: Fork, response: SipMessage): void {
    const rseq = response.headers.number('RSeq');
    if (rseq === undefined || (fork.rseq !== undefined && rseq !== fork.rseq + 1)) return;
    // Too many of our requests are unanswered to send a PRACK now. The callee will retransmit this response.
    if (this.uac.isBacklogged) return;
    const rack = `${rseq} ${response.cseq} INVITE`;
    const isFirstDescription = response.body !== '' && !fork.described;
    fork.rseq = rseq;
    if (isFirstDescription) fork.described = response;
    if (isFirstDescription) fork.dialogue.media.received(response.body);
    if (isFirstDescription && this.#madeNoOffer) fork.owedPrack = rack;
    else this.uac.request(fork.dialogue, 'PRACK', { lines: header('RAck', rack), body: '' });
    const extra = { Require: '100rel', RSeq: rseq };
    if (!this.#isConcluded) this.uac.report(this.#asked, { code: response.code, response }, fork.dialogue, extra);
  }

  #answered(fork: Fork, response: SipMessage): void {
    const { dialogue, branch, described } = fork;
    const isOffer = this.#madeNoOffer && !described;
    if (fork.ack) return fork.ack.retransmit();
    if (this.#isConcluded || !this.handle?.awaits(this.cseq)) {
      // Another fork has answered first, or nobody waits any more: send ACK and then BYE (RFC 3261 §13.2.2.4).
      fork.ack = new OwedAck(this, dialogue, branch, response, isOffer);
      fork.ack.send();
      return this.uac.request(dialogue, 'BYE', NO_CONTENT);
    }
    const extra = { ...(this.#forks.length > 1 && { Fork: dialogue.fork }) };
    // After a reliable exchange the 2xx's own body counts for nothing (RFC 6337 §3.1). It gets the callee's latest
    // description, where a party that did not get the answer reliably expects it.
    if (!described) dialogue.media.received(response.body);
    else if (this.#madeNoOffer) Object.assign(extra, { Body: undefined, 'Content-Type': undefined });
    else copyBody({ ...described, body: dialogue.media.remote }, extra as Request);
    fork.ack = this.uac.owe(this.cseq, dialogue, branch, response, isOffer);
    // The `Allow` that we last saw may have come from another fork.
    if (this.#forks.length > 1) this.allowsUpdate = undefined;
    this.confirm(dialogue);
    this.sessionTimer.accepted(response);
    this.#conclude({ code: response.code, response }, extra);
  }

  /** Picks the best failure (RFC 3261 §16.7): a 6xx ends every branch, and otherwise the lowest class wins. */
  #failed(result: Result, branch: RetryingRequest): void {
    const rank = ({ code, response }: Result): number => Math.floor(code / 100) + (response ? 0 : 3);
    this.#branches = this.#branches.filter((other) => other !== branch);
    if (this.#isConcluded) return;
    const ended = this.#forks.filter((fork) => fork.branch === branch).map(({ dialogue }) => dialogue);
    this.dialogues = this.dialogues.filter((dialogue) => !ended.includes(dialogue));
    if (!this.#failure || result.code >= 600 || rank(result) < rank(this.#failure)) this.#failure = result;
    if (this.#branches.length === 0 || result.code >= 600) this.#conclude(this.#failure);
  }

  #conclude(result: Result, extra?: object): void {
    if (this.#isConcluded) return;
    this.#isConcluded = true;
    this.#content = NO_CONTENT;
    this.#failure = undefined;
    this.#failover?.stop();
    // It holds the request's text.
    this.#failover = undefined;
    for (const fork of this.#forks) fork.described = undefined;
    this.uac.remove(this);
    if (this.#method === 'INVITE') this.cancel(result.code < 300 ? ANSWERED_ELSEWHERE : undefined);
    this.uac.report(this.#asked, result, undefined, extra);
  }

  /** RFC 3261 §12.1.2. A 2xx sets the route and the target afresh (§13.2.2.4). */
  #forkOf(response: SipMessage, flow: Flow, branch: RetryingRequest): Fork | undefined {
    const tag = tagOf(response.to);
    const known = this.#forks.find((fork) => fork.branch === branch && fork.dialogue.remoteTag === tag);
    const fork = known ?? this.#newFork(branch, tag, response.headers.get('To') ?? '', response.code >= 200);
    if (!fork || fork.ack || (known && response.code < 200)) return fork;
    this.keep(Math.min(response.bytes.length, MAX_KEPT_BYTES));
    fork.dialogue.routes = response.headers.list('Record-Route').reverse();
    this.retarget(fork.dialogue, response, flow, branch.hop);
    return fork;
  }

  /** A 2xx may use twice `MAX_FORKS`, so that ringing forks cannot leave no room for the one that answers. */
  #newFork(branch: RetryingRequest, remoteTag: Bytes, remote: Bytes, isAnswer = false): Fork | undefined {
    if (this.#forks.length >= (isAnswer ? 2 : 1) * MAX_FORKS) return undefined;
    const { request, hop } = branch;
    const { from: local, uri: target, routes } = request;
    const number = this.#forks.length + 1;
    const dialogue = {
      fork: number,
      localTag: this.tag,
      remoteTag,
      local,
      remote,
      target,
      routes,
      hop,
      remoteCseq: -1,
      media: new OfferAnswer(this),
    };
    if (this.#method === 'INVITE') dialogue.media.sent(dialogue.media.inOrder(this.#content));
    const fork = { dialogue, branch };
    this.#forks.push(fork);
    if (!this.#isConcluded && !this.isConfirmed) this.dialogues = [...this.dialogues, dialogue];
    return fork;
  }
}

/** With this `Reason` in the CANCEL, a phone shows no missed call (RFC 3326 §3.1). */
const ANSWERED_ELSEWHERE: Content = {
  lines: header('Reason', 'SIP;cause=200;text="Call completed elsewhere"'),
  body: '',
};
