/** The host's registration with a carrier (RFC 3261 §10.2). */
import type { RegistrationState } from '../../../../metrics/stats.ts';
import { readAddress, writeSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import type { Login } from '../../../config/sip.ts';
import { toBytes, toText, type Bytes, type SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import { newToken } from '../transaction/layer.ts';
import { TRANSACTION_MS } from '../transaction/retransmit-timer.ts';
import type { Flow } from '../transport/flow.ts';
import { ask, type Answer } from './own-request.ts';
import type { Server } from './servers.ts';
import type { Trunk } from './trunk.ts';

/** A registration is refreshed when this share of its time has passed. */
const REFRESH_SHARE = 0.75;
const FIRST_RETRY_MS = 5000;
/** Carriers lock an account that keeps sending a wrong password. */
const FIRST_RETRY_AFTER_REFUSAL_MS = 60_000;
const LONGEST_RETRY_MS = 600_000;
const LONGEST_SECONDS = 86_400;
/** How often a node of a cluster asks whether the registration is its job. */
const DUTY_CHECK_MS = 500;

export class Registration {
  state: RegistrationState = 'registering';
  problem: string | undefined;
  readonly #trunk: Trunk;
  /** All registrations of one run have the same Call-ID, and a rising `CSeq` (§10.2.4). */
  readonly #callId = newToken();
  #cseq = 0;
  #seconds: number;
  #failures = 0;
  /** The server that has our contact. */
  #registrar: Server | undefined;
  /** Rises whenever the attempt that is under way is no longer wanted. */
  #attempt = 0;
  #timer: Timer | undefined;
  #dutyTimer: Timer | undefined;
  #unclaim: (() => void) | undefined;

  constructor(trunk: Trunk) {
    this.#trunk = trunk;
    this.#seconds = Math.round(trunk.config.registerTime / 1000);
  }

  /** In a cluster, `isInCharge` says whether this node is the one that registers. */
  start(isInCharge: (() => boolean) | undefined): void {
    if (!isInCharge) return void this.#register();
    const check = (): void => {
      const isOurs = isInCharge();
      this.#dutyTimer = this.#trunk.context.clock.after(DUTY_CHECK_MS, check);
      if (isOurs && this.state === 'standby') void this.#register();
      else if (!isOurs && this.state !== 'standby') void this.#withdraw(true);
    };
    this.state = 'standby';
    check();
  }

  /** Whether the trunk that takes this one's place will register the same contact for the same account, at the same address. */
  isRenewedBy(next: Trunk): boolean {
    const { origin } = this.#registrar ?? {};
    const bindingOf = ({ account, config }: Trunk): string =>
      [account, config.register, config.transport, config.fromDomain, config.domains[0]].join(' ');
    const isKept = next.config.addresses.some(({ host, port }) => host === origin?.host && port === origin.port);
    return isKept && bindingOf(next) === bindingOf(this.#trunk);
  }

  stop(unregisters: boolean): Promise<void> {
    this.#dutyTimer?.cancel();
    return this.#withdraw(unregisters);
  }

  async #withdraw(unregisters: boolean): Promise<void> {
    const registrar = this.#registrar;
    this.#supersede();
    [this.state, this.problem, this.#registrar] = ['standby', undefined, undefined];
    if (registrar && unregisters) await this.#ask(registrar, 0, this.#trunk.config.failoverTime);
  }

  #supersede(): number {
    this.#timer?.cancel();
    this.#unclaim?.();
    return ++this.#attempt;
  }

  /** Tries the server that has our contact first, and then each of the others. */
  async #register(): Promise<void> {
    const { servers, config } = this.#trunk;
    const attempt = this.#supersede();
    if (this.state === 'standby') this.state = 'registering';
    await servers.refresh();
    const known = servers.all.filter((server) => server === this.#registrar);
    const untried = [...new Set([...known, ...servers.inOrder()])];
    let answer: Answer | undefined;
    for (let server; attempt === this.#attempt && (server = untried.shift());) {
      const timeoutMs = untried.length > 0 ? config.failoverTime : TRANSACTION_MS;
      answer = await this.#ask(server, this.#seconds, timeoutMs);
      if (this.#takesLonger(answer)) answer = await this.#ask(server, this.#seconds, timeoutMs);
      if (attempt !== this.#attempt || !this.#trunk.note(server, answer) || typeof answer === 'string') continue;
      if (answer.response.code < 300) return this.#registered(server, answer.response, answer.flow);
      if (answer.response.code < 500) break;
    }
    if (attempt === this.#attempt) this.#failed(answer);
  }

  /** RFC 3261 §10.2.8 */
  #takesLonger(answer: Answer): boolean {
    const least =
      typeof answer === 'object' && answer.response.code === 423 && answer.response.headers.number('Min-Expires');
    if (!least || least <= this.#seconds || least > LONGEST_SECONDS) return false;
    this.#seconds = least;
    return true;
  }

  #registered(server: Server, { headers }: SipMessage, flow: Flow): void {
    const { tenant, context, line } = this.#trunk;
    const contacts = headers.list('Contact').flatMap((value) => readAddress(value) ?? []);
    const ours = contacts.filter(
      ({ uri }) => uri.includes(line) && uri.includes(`@${flow.local.host}:${flow.local.port}`),
    );
    // A carrier may rewrite our contact, as for a host behind NAT. Any one may then be ours, so the shortest time counts.
    const times = (ours.length > 0 ? ours : contacts)
      .map(({ params }) => Number(params.expires))
      .filter((time) => time > 0);
    const granted = times.length > 0 ? Math.min(...times) : (headers.number('Expires') ?? 0) || this.#seconds;
    if (this.state !== 'registered') this.#trunk.log(`registered for ${granted} s`, false);
    [this.state, this.problem, this.#registrar, this.#failures] = ['registered', undefined, server, 0];
    this.#after(Math.max(Math.min(granted, this.#seconds), 1) * 1000 * REFRESH_SHARE);
    // The carrier may reach us over this connection alone. The pause keeps a server that closes each one from a busy loop.
    this.#unclaim = flow.claim(tenant, () => {
      this.#timer?.cancel();
      this.#timer = context.clock.after(FIRST_RETRY_MS, () => void this.#register());
    });
  }

  #failed(answer: Answer | undefined): void {
    const response = typeof answer === 'object' ? answer.response : undefined;
    const isRefusal = response !== undefined && response.code < 500;
    const status = response && `has answered ${response.code} ${toText(response.phrase).slice(0, 100)}`;
    const problem = answer === undefined ? this.#trunk.servers.problem : `the carrier ${status ?? (answer as string)}`;
    const backOff = (isRefusal ? FIRST_RETRY_AFTER_REFUSAL_MS : FIRST_RETRY_MS) * 2 ** Math.min(this.#failures++, 10);
    const asked = (response?.headers.number('Retry-After') ?? 0) * 1000;
    // Many hosts may have lost the carrier at the same moment.
    const ms = Math.min(Math.max(backOff, asked), LONGEST_RETRY_MS) * (1 + Math.random() / 10);
    if (problem !== this.problem) this.#trunk.log(`not registered, since ${problem}`, true);
    [this.state, this.problem, this.#registrar] = ['failed', problem, undefined];
    this.#after(ms);
  }

  #after(ms: number): void {
    this.#timer = this.#trunk.context.clock.after(Math.round(ms), () => void this.#register());
  }

  #ask(server: Server, seconds: number, timeoutMs: number): Promise<Answer> {
    const { context, tenant, config, line } = this.#trunk;
    const login = config.login as Login;
    const domain = this.#trunk.domainAt(server);
    const user = this.#trunk.account;
    const record: Bytes = toBytes(
      `<${writeSipUri({ scheme: 'sip', user, host: config.fromDomain ?? domain, port: 0, params: {} })}>`,
    );
    const build = ({ local: { host, port, transport } }: Flow) => {
      const params = { ...(transport !== 'udp' && { transport }), line };
      const contact = toBytes(`<${writeSipUri({ scheme: 'sip', user, host, port, params })}>`);
      return {
        method: 'REGISTER',
        uri: `sip:${domain}`,
        routes: [],
        from: `${record};tag=${newToken()}`,
        to: record,
        callId: this.#callId,
        cseq: ++this.#cseq,
        lines: header('Contact', contact) + header('Expires', seconds),
        body: '',
      };
    };
    return ask({ context, tenant, address: server.address, timeoutMs, login, build });
  }
}
