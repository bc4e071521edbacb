import { hash } from 'node:crypto';
import type { TrunkReading } from '../../../../metrics/stats.ts';
import { bracketed, type Network } from '../../../base/addresses.ts';
import type { Timer } from '../../../base/clock.ts';
import { sourcesOf, type TrunkConfig } from '../../../config/sip.ts';
import { showAddress } from '../../../config/units.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { SipMessage } from '../syntax/message.ts';
import { newToken } from '../transaction/layer.ts';
import type { Flow } from '../transport/flow.ts';
import type { SipContext } from '../user-agent/context.ts';
import { hostOf, trunkId } from './matching.ts';
import { ask } from './own-request.ts';
import { Registration } from './registration.ts';
import { Servers, type Server } from './servers.ts';

/** A trunk that registers is known by its servers' addresses, so those are kept fresh even while it gets no request. */
const DNS_CHECK_MS = 10_000;

/** One trunk as it runs: its servers and their health, and its registration. */
export class Trunk {
  readonly context: SipContext;
  readonly tenant: Tenant;
  readonly name: string;
  readonly config: TrunkConfig;
  readonly servers: Servers;
  /** A parameter of the contact that we register. It tells the calls of several accounts at one carrier apart. */
  readonly line: string;
  readonly registration: Registration | undefined;
  failovers = 0;
  readonly #timers = new Map<string, Timer>();
  readonly #pinged = new Set<Server>();
  #isStopped = false;

  constructor(context: SipContext, tenant: Tenant, name: string, config: TrunkConfig) {
    this.context = context;
    this.tenant = tenant;
    this.name = name;
    this.config = config;
    this.servers = new Servers(context, config, { changed: (text, isTrouble) => this.log(text, isTrouble) });
    this.line = hash('sha1', `${tenant.name} ${name}`, 'hex').slice(0, 12);
    this.registration = config.register ? new Registration(this) : undefined;
  }

  /** The addresses that its requests come from. DNS is believed only for a carrier that we register with. */
  get sources(): Network[] {
    const { config } = this;
    return config.register && !config.from && !config.password ? this.servers.networks : sourcesOf(config);
  }

  /** The user that we register as. */
  get account(): string {
    return this.config.fromUser ?? this.config.login?.username.split('@', 1).join() ?? '';
  }

  /** How the trunk is named in a URI that goes to this server. */
  domainAt({ origin }: Server): string {
    return this.config.domains[0] ?? hostOf(origin);
  }

  /** The registration waits until a predecessor's is `withdrawn`, since a late removal could take the new contact away. */
  start(isInCharge: ((job: string) => boolean) | undefined, withdrawn = Promise.resolve()): void {
    const { ping, register } = this.config;
    if (register) this.#every('dns', DNS_CHECK_MS, () => void this.servers.refresh());
    if (ping !== undefined) this.#every('ping', ping, () => void this.#pingAll());
    const isOurs = isInCharge && ((): boolean => isInCharge(`register ${this.tenant.name} ${this.name}`));
    void withdrawn.then(() => this.#isStopped || this.registration?.start(isOurs));
  }

  /** Resolves when the carrier has been told, if `unregisters` is set. */
  async stop(unregisters: boolean): Promise<void> {
    for (const timer of this.#timers.values()) timer.cancel();
    this.#isStopped = true;
    await this.registration?.stop(unregisters);
  }

  /** Notes a server's response, or why there was none. Returns whether the server is in service. */
  note(server: Server, answer: { response: SipMessage } | string): boolean {
    const { code, headers } = typeof answer === 'string' ? { code: 0, headers: undefined } : answer.response;
    if (typeof answer === 'string') this.servers.failed(server, answer);
    else if (code === 503) this.servers.failed(server, 'has answered 503', headers?.number('Retry-After'));
    else this.servers.answered(server);
    return server.problem === undefined;
  }

  log(text: string, isTrouble: boolean): void {
    const fields = { tenant: this.tenant.name, userid: trunkId(this.name) };
    if (!this.#isStopped) this.context.log[isTrouble ? 'warn' : 'info'](fields, `trunk ${this.name}: ${text}`);
  }

  /** `isBound` says whether the trunk has registered with us. */
  reading(isBound: boolean): TrunkReading {
    const { config, servers, registration } = this;
    const isReachable = servers.all.length > 0 ? servers.all.some(({ problem }) => !problem) : !servers.problem;
    const waitsForPeer = config.addresses.length === 0 && config.password !== undefined && !isBound;
    const problem =
      registration?.problem ??
      servers.problem ??
      (!isReachable ? 'no server answers' : waitsForPeer ? 'it has not registered with this host' : undefined);
    return {
      tenant: this.tenant.name,
      name: this.name,
      isUp: isReachable && !waitsForPeer && registration?.state !== 'failed',
      registration: registration?.state,
      problem,
      servers: servers.all.map(({ address, problem }) => ({ address: showAddress(address), isUp: !problem, problem })),
      failovers: this.failovers,
    };
  }

  #every(name: string, ms: number, action: () => void): void {
    this.#timers.set(
      name,
      this.context.clock.after(ms, () => this.#every(name, ms, action)),
    );
    action();
  }

  /** Any response but 503 shows that a server is there. A server has one ping at a time. */
  async #pingAll(): Promise<void> {
    const { context, tenant, config, servers } = this;
    await servers.refresh();
    for (const server of this.#isStopped ? [] : servers.all.filter((each) => !this.#pinged.has(each))) {
      const uri = `sip:${this.domainAt(server)}`;
      const build = ({ local }: Flow) => ({
        method: 'OPTIONS',
        uri,
        routes: [],
        from: `<sip:ping@${config.fromDomain ?? bracketed(local.host)}>;tag=${newToken()}`,
        to: `<${uri}>`,
        callId: newToken(),
        cseq: 1,
        lines: '',
        body: '',
      });
      this.#pinged.add(server);
      void ask({ context, tenant, address: server.address, timeoutMs: config.failoverTime, build }).then((answer) => {
        this.#pinged.delete(server);
        this.note(server, answer);
      });
    }
  }
}
