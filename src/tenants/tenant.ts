import { Tally, type TenantReading } from '../../metrics/stats.ts';
import type { Method } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { Budget } from '../budget.ts';
import type { Clock } from '../clock.ts';
import { unitOf } from '../config/limits.ts';
import type { ClientLimit, TenantLimit } from '../config/schema.ts';
import type { Account } from '../jsip/parties.ts';
import type { Log } from '../log/log.ts';
import { SparseLog } from '../log/sparse-log.ts';
import type { Plugin } from '../registry/plugin.ts';
import type { Related } from '../router/inbound.ts';
import { Ring } from '../trace/ring.ts';
import { Intake } from './intake.ts';
import type { PluginSettings, TenantSettings } from './settings.ts';

/** One customer of the host: all that its users can reach, and all that is held for it. */
export class Tenant implements Account {
  readonly name: string;
  settings: TenantSettings;
  readonly plugins = new Map<string, Plugin>();
  readonly relids = new Map<string, Related>();
  /** For what its users and plugins can cause at will. Each tenant has its own, so one's noise hides no other's. */
  readonly sparseLog: SparseLog;
  readonly intake = new Intake();
  readonly traces: Ring;
  sessions = 0;
  /** On the other nodes of a cluster, as they have last said. */
  sessionsElsewhere = 0;
  bytes = 0;
  /** What its SIP transactions keep. */
  sipBytes = 0;
  users = 0;
  /** HTTP requests to its plugins that are under way. */
  requests = 0;
  /** The counters and gauges that its plugins have named. */
  series = 0;
  readonly #clock: Clock;
  readonly #newDialogues = new Budget();
  readonly #limitHits = new Tally();
  readonly #clientLimitHits = new Tally();

  constructor(name: string, settings: TenantSettings, clock: Clock, log: Log) {
    this.name = name;
    this.settings = settings;
    this.#clock = clock;
    this.traces = new Ring(this, clock);
    this.sparseLog = new SparseLog(log.child({ tenant: name }), clock);
  }

  /** How much of `limits.buffers` is in use; 1 is all of it. */
  get fullness(): number {
    return this.bytes / this.settings.limits.buffers;
  }

  settingsOf(plugin: string): PluginSettings {
    return this.settings.plugins.get(plugin) ?? this.settings.otherPlugins;
  }

  /** Whether its plugins may start dialogues with that tenant's users. */
  reaches({ name }: Account): boolean {
    return name === this.name || this.settings.grants.users.includes(name);
  }

  /** Counts a new dialogue, in either direction, or says why there can be none now. */
  admit({ Type }: { Type?: Method }): Refusal | undefined {
    const { sessions, dialogueRate } = this.settings.limits;
    if (Type === 'INVITE' && this.sessions + this.sessionsElsewhere >= sessions) return this.overloaded('sessions');
    // The second half is kept for the dialogues that exist.
    if (this.fullness >= 0.5) return this.overloaded('buffers');
    return this.#newDialogues.take(dialogueRate, this.#clock.now()) ? undefined : this.overloaded('dialogueRate');
  }

  requestRefusal(): Refusal | undefined {
    return this.fullness >= 1 ? this.overloaded('buffers') : undefined;
  }

  limitHit(limit: TenantLimit): void {
    this.#limitHits.add(limit);
    const value = `${this.settings.limits[limit]}${unitOf(limit)}`;
    this.sparseLog.warn(limit, { limit }, `the tenant reached limits.${limit} (${value})`);
  }

  clientLimitHit(limit: ClientLimit, who: { userid: string } | { address: string }): void {
    this.#clientLimitHits.add(limit);
    const value = `${this.settings.clients[limit]}${unitOf(limit)}`;
    this.sparseLog.warn(`clients.${limit}`, { ...who, limit }, `a client reached clients.${limit} (${value})`);
  }

  clientOverloaded(limit: ClientLimit, userid: string): Refusal {
    this.clientLimitHit(limit, { userid });
    return { code: 503, reason: `The client is at its limit: ${limit}`, retryAfter: 1 };
  }

  reading(): TenantReading {
    const { name, sessions, bytes, users } = this;
    return { name, sessions, bytes, users, limitHits: this.#limitHits, clientLimitHits: this.#clientLimitHits };
  }

  overloaded(limit: TenantLimit): Refusal {
    this.limitHit(limit);
    return { code: 503, reason: `The tenant is at its limit: ${limit}`, retryAfter: 1 };
  }
}
