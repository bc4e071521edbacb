import { Tally, type TenantReading } from '../../metrics/stats.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import { ThrottledLog } from '../base/log/throttled-log.ts';
import { unitOf } from '../config/limits.ts';
import type { ClientLimit, TenantLimit } from '../config/schema.ts';
import type { TenantRef } from '../dialogue/interfaces.ts';
import { FairScheduler } from './fair-scheduler.ts';
import { TenantQuota } from './quota.ts';
import type { PluginSettings, TenantSettings } from './settings.ts';

/** One customer of the host: its settings, its quota, and the count of the limits that it has reached. */
export class Tenant implements TenantRef {
  readonly name: string;
  settings: TenantSettings;
  readonly quota: TenantQuota;
  /**
   * For log lines that users and plugins can cause at will. It is per tenant, so one tenant cannot suppress another's.
   */
  readonly throttledLog: ThrottledLog;
  readonly scheduler = new FairScheduler();
  readonly #limitHits = new Tally();
  readonly #clientLimitHits = new Tally();

  constructor(name: string, settings: TenantSettings, clock: Clock, log: Log) {
    this.name = name;
    this.settings = settings;
    this.quota = new TenantQuota(this, clock);
    this.throttledLog = new ThrottledLog(log.child({ tenant: name }), clock);
  }

  settingsOf(plugin: string): PluginSettings {
    return this.settings.plugins.get(plugin) ?? this.settings.otherPlugins;
  }

  /** Whether this tenant's plugins may start dialogues with that tenant's users. */
  reaches({ name }: TenantRef): boolean {
    return name === this.name || this.settings.grants.users.includes(name);
  }

  limitHit(limit: TenantLimit): void {
    this.#limitHits.add(limit);
    const value = `${this.settings.limits[limit]}${unitOf(limit)}`;
    this.throttledLog.warn(limit, { limit }, `the tenant reached limits.${limit} (${value})`);
  }

  /** Logs that the dialogues of a peer end, because it has not come back. */
  peerHasGone(userid: string): void {
    const timer = 'jsip.reconnectGrace';
    this.throttledLog.warn(
      timer,
      { userid, timer },
      `a peer has not come back in time, so its dialogues end (${timer})`,
    );
  }

  clientLimitHit(limit: ClientLimit, who: { userid: string } | { address: string }): void {
    this.#clientLimitHits.add(limit);
    const value = `${this.settings.clients[limit]}${unitOf(limit)}`;
    this.throttledLog.warn(`clients.${limit}`, { ...who, limit }, `a client reached clients.${limit} (${value})`);
  }

  clientOverloaded(limit: ClientLimit, userid: string): Refusal {
    this.clientLimitHit(limit, { userid });
    return { code: 503, reason: `The client is at its limit: ${limit}`, retryAfter: 1 };
  }

  reading(): TenantReading {
    const {
      name,
      quota: { sessions, subscriptions, bytes, callBytes, users },
    } = this;
    return {
      name,
      sessions,
      subscriptions,
      bytes,
      callBytes,
      users,
      limitHits: this.#limitHits,
      clientLimitHits: this.#clientLimitHits,
    };
  }

  overloaded(limit: TenantLimit): Refusal {
    this.limitHit(limit);
    return { code: 503, reason: `The tenant is at its limit: ${limit}`, retryAfter: 1 };
  }
}
