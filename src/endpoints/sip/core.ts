import type { SipStats, StackStats } from '../../../metrics/stats.ts';
import { startsDialogue } from '../../../sandbox/contract/protocol/message.ts';
import { readSipUri } from '../../../sandbox/contract/protocol/sip-syntax.ts';
import type { ThrottledLog } from '../../base/log/throttled-log.ts';
import type { Authenticator } from './auth/authenticator.ts';
import { routerOf } from './mapping/routing.ts';
import type { LocationService } from './registrar/location-service.ts';
import { register } from './registrar/registrar.ts';
import { MAX_MESSAGE_BYTES, tagOf, type Bytes, type SipMessage } from './syntax/message.ts';
import { Malformed, parseMessage } from './syntax/parse.ts';
import { header, writeResponse } from './syntax/write.ts';
import { IncomingRequest, responseFor, type SipRefusal } from './transaction/incoming-request.ts';
import { isOwnBranch, isOwnTag } from './transaction/layer.ts';
import { isReliable, isWebSocket, type Flow, type Receiver } from './transport/flow.ts';
import { ALLOW, checkSupported, SUPPORTED } from './user-agent/capabilities.ts';
import type { SipContext } from './user-agent/context.ts';
import { IncomingUserAgent } from './user-agent/incoming-user-agent.ts';
import { checkMinSe } from './user-agent/session-timer.ts';
import type { SipUserAgent } from './user-agent/user-agent.ts';

/**
 * Returns `true` if it takes a message that is for a dialogue or a transaction which this host does not have. It calls
 * `unknown` if no other host has it either.
 */
export type TakeStray = (message: SipMessage, flow: Flow, unknown: (followsTakeover: boolean) => void) => boolean;

export interface CoreParts {
  context: SipContext;
  authenticator: Authenticator;
  locations: LocationService;
  stats: { sip: SipStats; stack: StackStats };
  /** For warnings that belong to no known tenant. */
  log: ThrottledLog;
  isDraining: () => boolean;
  takeStray: TakeStray;
}

const ACCEPT = header('Accept', '*/*');
const FULL: SipRefusal = { code: 503, reason: 'The tenant has as many users as it may', retryAfter: 60 };

/** Dispatches each message to a transaction, a user agent, the registrar, or a new user agent (RFC 3261 §8.2). */
export class Core implements Receiver {
  readonly #parts: CoreParts;

  constructor(parts: CoreParts) {
    this.#parts = parts;
  }

  message(bytes: Bytes, flow: Flow): void {
    const { context, stats } = this.#parts;
    const message = parseMessage(bytes, isReliable(flow) && !isWebSocket(flow));
    stats.sip.received.add(flow.local.transport);
    if (message instanceof Malformed) return this.#rejectMalformed(message, flow);
    if (context.transactions.absorbs(message, flow)) return;
    if (
      !this.#isStray(message) ||
      !this.#parts.takeStray(message, flow, (isLate) => this.#conclude(message, flow, isLate))
    )
      this.#receive(message, flow);
  }

  /** After a takeover, a BYE may find no call because its sender has told the heir already that it has left. */
  #conclude(stray: SipMessage, flow: Flow, followsTakeover: boolean): void {
    const isLateBye = followsTakeover && stray.code === 0 && stray.method === 'BYE';
    if (isLateBye) new IncomingRequest(this.#parts.context.transactions, stray, flow).respond({ code: 200 });
    else this.#receive(stray, flow);
  }

  /** Takes a stray message if its dialogue or transaction is here. Returns whether it is. */
  takeIfKnown(bytes: Bytes, flow: Flow): boolean {
    const message = parseMessage(bytes);
    if (message instanceof Malformed) return false;
    if (this.#parts.context.transactions.absorbs(message, flow)) return true;
    if (message.code > 0 || !this.#agentOf(message)) return false;
    this.#receive(message, flow);
    return true;
  }

  /** Whether the message has a tag or a branch in the form that slphost gives them, and yet matches nothing here. */
  #isStray(message: SipMessage): boolean {
    if (message.code > 0) return isOwnBranch(message.via.params.branch);
    const tag = tagOf(message.to);
    return tag !== '' && !this.#agentOf(message) && isOwnTag(tag);
  }

  /** A user agent's further early dialogues use its tag with a suffix, such as `.1`. */
  #agentOf({ to }: SipMessage): SipUserAgent | undefined {
    return this.#parts.context.agents.get(tagOf(to).split('.', 1).join());
  }

  #receive(message: SipMessage, flow: Flow): void {
    const { context, stats } = this.#parts;
    // A stray response is usually a retransmitted final response, so it is counted but not logged.
    if (message.code > 0) return stats.stack.dropped.add('stray');
    const incoming = new IncomingRequest(context.transactions, message, flow);
    const refusal = checkSupported(message) ?? this.#dispatch(incoming);
    if (refusal) incoming.refuse(refusal);
  }

  oversized(head: Bytes, flow: Flow): void {
    const message = parseMessage(head);
    const request = message instanceof Malformed ? message.request : message;
    this.#rejectMalformed(new Malformed(`a message may have ${MAX_MESSAGE_BYTES} bytes`, request, 513), flow);
  }

  #rejectMalformed({ fault, code, request }: Malformed, flow: Flow): void {
    const { context, stats, log } = this.#parts;
    const { transactions } = context;
    log.warn('sip malformed', { address: flow.address }, `a SIP message is malformed: ${fault}`);
    if (!request) return stats.stack.dropped.add('malformed');
    const tag = /;\s*tag\s*=/i.test(request.headers.get('To') ?? '') ? '' : transactions.statelessTag(request);
    transactions.reply(request, flow, writeResponse(request, responseFor({ code, reason: fault }), tag, flow));
  }

  #dispatch(incoming: IncomingRequest): SipRefusal | undefined {
    const { request } = incoming;
    const { method } = request;
    const tag = tagOf(request.to);
    if (method === 'CANCEL' && this.#cancel(incoming)) return undefined;
    if (tag === '' && method === 'REFER') return { code: 403, reason: 'A REFER is taken only within a call' };
    const isFirst = startsDialogue(method) || method === 'CANCEL' || method === 'NOTIFY';
    if (tag === '') return isFirst ? this.#start(incoming) : { code: 481 };
    const agent = method === 'CANCEL' ? undefined : this.#agentOf(request);
    const dialogue = agent?.dialogueOf(request);
    if (agent && dialogue) {
      agent.uas.receive(incoming, dialogue);
      return undefined;
    }
    // A plugin may keep a subscription's state itself, so a refresh is routed like the first SUBSCRIBE. The host's own
    // documents are numbered within their subscription, whose watcher has to start a new one.
    const isOwnPackage =
      /^(dialog|refer)\s*(;|$)/i.test(request.headers.get('Event') ?? '') && !/;type=/.test(request.uri);
    return (method === 'SUBSCRIBE' && !isOwnPackage) || method === 'REGISTER' ? this.#start(incoming) : { code: 481 };
  }

  /** Returns whether the CANCEL matches an INVITE transaction (RFC 3261 §9.2). */
  #cancel(cancel: IncomingRequest): boolean {
    const invite = this.#parts.context.transactions.cancelledBy(cancel.request);
    if (!invite) return false;
    const { onCancel } = invite;
    invite.onCancel = undefined;
    cancel.watch(invite.tap);
    cancel.accept(invite.tenant).tag = invite.tag;
    if (onCancel) onCancel(cancel);
    else cancel.respond({ code: 200 });
    return true;
  }

  #start(incoming: IncomingRequest): SipRefusal | undefined {
    const { context, authenticator, locations, isDraining } = this.#parts;
    const { request, flow } = incoming;
    const { method, headers } = request;
    const uri = readSipUri(request.uri);
    if (!uri)
      return /^(sips?|tel):/i.test(request.uri) ? { code: 400, reason: 'the Request-URI is malformed' } : { code: 416 };
    const isForUs = uri.user === '' && context.addresses.isOurs(uri.host, uri.port);
    const isLastHop = method !== 'REGISTER' && headers.number('Max-Forwards') === 0;
    const isPing = method === 'OPTIONS' && routerOf(request, { ...uri }, context.addresses) === undefined;
    const pong = (): SipRefusal => ({ code: isDraining() ? 503 : 200, lines: ALLOW + SUPPORTED + ACCEPT });
    // An OPTIONS that may go no further asks about this hop (RFC 3261 §11).
    if ((isPing && isForUs) || (method === 'OPTIONS' && isLastHop)) return pong();
    if (isLastHop) return { code: 483 };

    const identity = authenticator.identify(request, flow);
    if ('code' in identity) return identity;
    // A carrier puts anything into the URI of its ping. Only a phone that is registered under that name answers for itself.
    if (isPing && identity.trunk !== undefined && !locations.user(context.addresses.of(identity.tenant).userOf(uri)))
      return pong();
    const endpoint = locations.enter(identity);
    if (!endpoint) return FULL;
    const overload = endpoint.refusal(true);
    // The nonce count is now used up, so a retransmission must find a transaction that has the response.
    if (!overload) incoming.accept(endpoint.tenant);
    const refusal = overload ?? (method === 'INVITE' ? checkMinSe(request) : undefined);
    if (refusal) {
      endpoint.settle();
      return refusal;
    }
    if (method === 'REGISTER')
      register(endpoint, incoming, (contacts) => locations.observer()?.registered(endpoint, contacts));
    else if (IncomingUserAgent.isMerged(request, endpoint)) return { code: 482 };
    else new IncomingUserAgent(endpoint, incoming).start(uri);
    endpoint.settle();
    return undefined;
  }
}
