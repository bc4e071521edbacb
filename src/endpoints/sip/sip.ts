/** Wires together the SIP layers. To the rest of the host, a SIP endpoint is just another kind of peer. */
import type { IncomingMessage } from 'node:http';
import { SipStats, type SipReading, type StackStats, type Tally, type TrunkReading } from '../../../metrics/stats.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import { SIP_TRANSPORTS, type LocalSip } from '../../../sandbox/contract/protocol/sip-local.ts';
import { screenWebSocket, type HttpRefusal } from '../../access/browser-guard.ts';
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log/log.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { localSipOf } from '../../config/sip.ts';
import type { Stack } from '../../dialogue/stack.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import { Authenticator } from './auth/authenticator.ts';
import { NonceCounts } from './auth/digest.ts';
import { Core, type TakeStray } from './core.ts';
import { Addresses } from './mapping/addresses.ts';
import { LocationService, type RegistrationObserver } from './registrar/location-service.ts';
import { Transactions } from './transaction/layer.ts';
import { Transports } from './transport/transports.ts';
import { TrunkTable } from './trunks/trunk-table.ts';
import { trunkId } from './trunks/matching.ts';
import type { Trunk } from './trunks/trunk.ts';
import type { SipContext } from './user-agent/context.ts';
import type { SipUserAgent } from './user-agent/user-agent.ts';

export interface SipOptions {
  clock: Clock;
  config: LiveConfig;
  log: Log;
  stack: Stack;
  stats: StackStats;
  tenants: Tenants;
  accessRefusals: Tally;
  /** While this is false, what arrives is dropped, and its sender will retransmit it. */
  isServing: () => boolean;
  isDraining: () => boolean;
  observer: () => RegistrationObserver | undefined;
  takeStray: TakeStray;
}

export class Sip {
  /** After `open`, this has the ports that were actually bound. */
  readonly local: LocalSip;
  readonly locations: LocationService;
  readonly trunks = new TrunkTable();
  readonly core: Core;
  readonly transports: Transports;
  readonly #context: SipContext;
  readonly #tenants: Tenants;
  readonly #authenticator: Authenticator;
  readonly #stats = new SipStats(SIP_TRANSPORTS);

  constructor(options: SipOptions) {
    const { clock, config, stack, stats, tenants, accessRefusals, isServing, isDraining, observer } = options;
    const local = (this.local = localSipOf(config.current.sip));
    const transports = new Transports(local, config, clock, tenants.default, {
      message: (bytes, flow) => isServing() && this.core.message(bytes, flow),
      oversized: (head, flow) => this.core.oversized(head, flow),
    });
    this.transports = transports;
    const transactions = new Transactions(clock, transports, this.#stats);
    const addresses = new Addresses(local, config);
    const context = (this.#context = {
      clock,
      config,
      stack,
      transactions,
      addresses,
      log: options.log,
      trunks: this.trunks,
      nonceCounts: new NonceCounts(),
      agents: new ChurnMap<string, SipUserAgent>(),
    });
    const authenticator = (this.#authenticator = new Authenticator(context, tenants, accessRefusals));
    const locations = (this.locations = new LocationService(context, authenticator, tenants, observer));
    const log = tenants.default.throttledLog;
    this.core = new Core({
      context,
      authenticator,
      locations,
      stats: { sip: this.#stats, stack: stats },
      log,
      isDraining,
      takeStray: options.takeStray,
    });
    this.#tenants = tenants;
    authenticator.configure(config.current);
    this.trunks.configure(context, tenants.all);
  }

  open(): Promise<void> {
    return this.#context.transactions.transports.open((request) => this.#screen(request));
  }

  /** Call when the configuration and the tenants have changed. */
  configure(): void {
    const { config, transactions } = this.#context;
    transactions.transports.renew();
    this.#authenticator.configure(config.current);
    this.trunks.configure(this.#context, this.#tenants.all);
    this.locations.review();
  }

  close(): void {
    const { agents, transactions } = this.#context;
    transactions.transports.close();
    for (const agent of agents.values()) {
      agent.handle?.losePeer();
      agent.close();
      agent.uas.abandon();
    }
    for (const { bindings } of this.locations.all) for (const binding of bindings) binding.remove();
    transactions.close();
  }

  reading(): SipReading {
    const { agents, transactions } = this.#context;
    return {
      stats: this.#stats,
      legs: agents.size,
      transactions: transactions.size,
      connections: transactions.transports.connections.size,
      contacts: this.locations.all.reduce((sum, { bindings }) => sum + bindings.length, 0),
    };
  }

  trunkReadings(): TrunkReading[] {
    const isBound = ({ tenant, name }: Trunk): boolean =>
      this.locations.registered(`${tenant.name} ${trunkId(name)}`) !== undefined;
    return this.trunks.all.map((trunk) => trunk.reading(isBound(trunk)));
  }

  /** Without authentication, any web page in the operator's browser could act as a user, so its origin is checked. */
  #screen({ headers }: IncomingMessage): HttpRefusal | undefined {
    const isOpen = this.#tenants.all.some((tenant) => this.#authenticator.allowsUnauthenticated(tenant));
    return screenWebSocket(headers, this.#context.config.current, !isOpen);
  }
}
