/** Joins the parts that speak SIP. To the rest of the host they are another kind of peer. */
import type { IncomingMessage } from 'node:http';
import { SipStats, type SipReading, type StackStats, type Tally } from '../../metrics/stats.ts';
import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import { SIP_TRANSPORTS, type LocalSip } from '../../sandbox/contract/sip-local.ts';
import { screenWebSocket, type HttpRefusal } from '../access/browser-guard.ts';
import type { Clock } from '../clock.ts';
import type { LiveConfig } from '../config/schema.ts';
import { localSipOf } from '../config/sip.ts';
import type { Stack } from '../jsip/stack.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { Core } from './core.ts';
import type { SipContext } from './legs/context.ts';
import type { Leg } from './legs/leg.ts';
import { Addresses } from './mapping/addresses.ts';
import { Directory } from './parties/directory.ts';
import { Gate } from './parties/gate.ts';
import { Transactions } from './transaction/layer.ts';
import { Transports } from './transport/transports.ts';

export interface SipSurroundings {
  clock: Clock;
  config: LiveConfig;
  stack: Stack;
  stats: StackStats;
  tenants: Tenants;
  accessRefusals: Tally;
  isDraining: () => boolean;
}

export class Sip {
  /** With the ports really bound, once it is open. */
  readonly local: LocalSip;
  readonly directory: Directory;
  /** Until it is set, what arrives is dropped, and its sender will try again. */
  isServing = false;
  readonly #context: SipContext;
  readonly #tenants: Tenants;
  readonly #gate: Gate;
  readonly #stats = new SipStats(SIP_TRANSPORTS);

  constructor({ clock, config, stack, stats, tenants, accessRefusals, isDraining }: SipSurroundings) {
    const local = (this.local = localSipOf(config.current.sip));
    const transports = new Transports(local, config, clock, tenants.default, {
      message: (bytes, flow) => this.isServing && core.message(bytes, flow),
      oversized: (head, flow) => core.oversized(head, flow),
    });
    const transactions = new Transactions(clock, transports, this.#stats);
    const addresses = new Addresses(local, config);
    const context = (this.#context = {
      clock,
      config,
      stack,
      transactions,
      addresses,
      legs: new ChurnMap<string, Leg>(),
    });
    const gate = (this.#gate = new Gate(context, tenants, accessRefusals));
    const directory = (this.directory = new Directory(context, gate, tenants));
    const log = tenants.default.sparseLog;
    const core = new Core({ context, gate, directory, stats: { sip: this.#stats, stack: stats }, log, isDraining });
    this.#tenants = tenants;
    gate.configure(config.current);
  }

  open(): Promise<void> {
    return this.#context.transactions.transports.open((request) => this.#screen(request));
  }

  /** Call when the configuration and the tenants have changed. */
  configure(): void {
    const { config, transactions } = this.#context;
    transactions.transports.renew();
    this.#gate.configure(config.current);
    this.directory.review();
  }

  close(): void {
    const { legs, transactions } = this.#context;
    this.isServing = false;
    transactions.transports.close();
    for (const leg of legs.values()) {
      leg.counterpart?.losePeer();
      leg.close();
      leg.serving.abandon();
    }
    for (const { bindings } of this.directory.all) for (const binding of bindings) binding.remove();
    transactions.close();
  }

  reading(): SipReading {
    const { legs, transactions } = this.#context;
    return {
      stats: this.#stats,
      legs: legs.size,
      transactions: transactions.size,
      connections: transactions.transports.connections.size,
      contacts: this.directory.all.reduce((sum, { bindings }) => sum + bindings.length, 0),
    };
  }

  /** Where a user's word is taken, any web page in the operator's browser could speak for one. */
  #screen({ headers }: IncomingMessage): HttpRefusal | undefined {
    const isOpen = this.#tenants.all.some((tenant) => this.#gate.believes(tenant));
    return screenWebSocket(headers, this.#context.config.current, !isOpen);
  }
}
