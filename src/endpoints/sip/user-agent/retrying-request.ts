import { credentialsFor, takeChallenge, type Challenge } from '../auth/digest.ts';
import { MAX_MESSAGE_BYTES, type Bytes, type SipMessage } from '../syntax/message.ts';
import type { Content, OwnRequest } from '../syntax/write.ts';
import type { ClientTransaction, Outcome } from '../transaction/client.ts';
import type { Flow, Hop } from '../transport/flow.ts';
import type { SipUserAgent } from './user-agent.ts';

/** Enough for two challenges, a stale nonce and a 422. */
const MAX_RETRIES = 4;
/** Room for the header lines that every request has. */
const ENVELOPE_BYTES = 1024;

/** The outcome of a request: a response, or a local code such as 408 when there is none. */
export interface Result {
  code: number;
  response?: SipMessage;
  flow?: Flow;
}

/** One request to one peer. It is retried with credentials after 401 or 407, and with a longer interval after 422. */
export class RetryingRequest {
  hop: Hop;
  /** The request as it was last sent, without its credentials and session interval. */
  request: OwnRequest;
  /** The ACK for the 2xx must carry the same credentials as the request did (RFC 3261 §13.2.2.4). */
  credentials: Bytes = '';
  /** By status code and realm: a proxy and the server behind it may both challenge. */
  #challenges: Map<string, Challenge> | undefined;
  readonly #agent: SipUserAgent;
  readonly #report: (result: Result, retrying: RetryingRequest) => void;
  #transaction: ClientTransaction | undefined;
  #retries = 0;

  constructor(
    agent: SipUserAgent,
    hop: Hop,
    request: OwnRequest,
    report: (result: Result, retrying: RetryingRequest) => void,
  ) {
    this.#agent = agent;
    this.hop = hop;
    this.request = request;
    this.#report = report;
    this.#send();
  }

  get flow(): Flow | undefined {
    return this.#transaction?.hop.flow;
  }

  cancel(content?: Content): void {
    this.#retries = MAX_RETRIES;
    this.#transaction?.cancel(content);
  }

  #send(): void {
    const { endpoint, context, sessionTimer } = this.#agent;
    const { request } = this;
    const { uri, from, to, routes, lines, body } = request;
    const size = uri.length + from.length + to.length + routes.join().length + lines.length + body.length;
    const isTooLarge = size + ENVELOPE_BYTES > MAX_MESSAGE_BYTES;
    const flow = isTooLarge
      ? undefined
      : (context.transactions.transports.reach(this.hop) ?? endpoint.roaming.awaited(this.hop.flow));
    if (!flow) return queueMicrotask(() => this.#report({ code: isTooLarge ? 513 : endpoint.unreachable }, this));
    const { login } = endpoint;
    if (login && this.#challenges)
      this.credentials = [...this.#challenges.values()]
        .map((each) => credentialsFor(each, request, login, context.nonceCounts))
        .join('');
    const own = this.credentials + sessionTimer.offer(request.method);
    const whole = own === '' ? request : { ...request, lines: own + lines };
    this.#transaction = context.transactions.request(this.#agent, flow, whole, (outcome) => this.#heard(outcome));
  }

  #heard(outcome: Outcome): void {
    if (typeof outcome === 'string') {
      if (outcome === 'timeout')
        this.#agent.endpoint.timedOut(
          this.request.method === 'INVITE' ? 'Timer B' : 'Timer F',
          `a SIP peer has not answered ${this.request.method}`,
        );
      const code = { timeout: 408, cancel: 487, transportError: this.#agent.endpoint.unreachable }[outcome];
      return this.#report({ code }, this);
    }
    const { response, flow } = outcome;
    const { code } = response;
    if (code >= 400 && this.#retries < MAX_RETRIES && this.#amend(response)) {
      this.#retries++;
      this.request = { ...this.request, cseq: this.#agent.nextCseq() };
      return this.#send();
    }
    // A challenge is for this hop, so it becomes 403. Passed on, it would let this peer ask for another's credentials.
    this.#report(code === 401 || code === 407 ? { code: 403 } : { code, response, flow }, this);
    // The content is freed: for the remaining 64 × T1 the request is needed only to acknowledge responses.
    if (code >= 200) this.request = { ...this.request, lines: '', body: '' };
  }

  #amend(response: SipMessage): boolean {
    const { endpoint, sessionTimer } = this.#agent;
    if (response.code === 422) return sessionTimer.raise(response);
    if (response.code !== 401 && response.code !== 407) return false;
    const isAnswered =
      endpoint.login !== undefined && takeChallenge(response, (this.#challenges ??= new Map<string, Challenge>()));
    if (!isAnswered)
      endpoint.warn('challenged', `a SIP peer has answered ${response.code}, and we have no credentials that it takes`);
    return isAnswered;
  }
}
