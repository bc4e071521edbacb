import type { Clock } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import { DEFAULT_TENANT, type Config } from '../config/schema.ts';
import { domainOf } from '../config/units.ts';
import { settingsOf } from './settings.ts';
import { Tenant } from './tenant.ts';

/** The tenants in the current configuration. It also finds the tenant that a user belongs to. */
export class Tenants {
  /** The operator's own tenant. */
  readonly default: Tenant;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #byName = new Map<string, Tenant>();
  /** Removed tenants. If one is added again, it gets its old object back, with its draining calls and their counts. */
  readonly #former = new Map<string, WeakRef<Tenant>>();
  readonly #byDomain = new Map<string, Tenant>();

  constructor(config: Config, clock: Clock, log: Log) {
    this.#clock = clock;
    this.#log = log;
    this.configure(config);
    this.default = this.#byName.get(DEFAULT_TENANT) as Tenant;
  }

  get all(): Tenant[] {
    return [...this.#byName.values()];
  }

  get(name: string): Tenant | undefined {
    return this.#byName.get(name);
  }

  of(userid: string): Tenant {
    const domain = domainOf(userid).toLowerCase();
    return this.#byDomain.get(domain.replace(/:\d+$/, '').replace(/\.$/, '')) ?? this.default;
  }

  hasDomain(domain: string): boolean {
    return this.#byDomain.has(domain.toLowerCase());
  }

  configure(config: Config): void {
    const names = new Set([DEFAULT_TENANT, ...Object.keys(config.tenants)]);
    for (const [name, tenant] of this.#byName) {
      if (names.has(name)) continue;
      this.#byName.delete(name);
      this.#former.set(name, new WeakRef(tenant));
    }
    this.#byDomain.clear();
    for (const name of names) {
      const settings = settingsOf(name, config);
      const known = this.#byName.get(name) ?? this.#former.get(name)?.deref();
      const tenant = known ?? new Tenant(name, settings, this.#clock, this.#log);
      tenant.settings = settings;
      this.#byName.set(name, tenant);
      this.#former.delete(name);
      for (const domain of config.tenants[name]?.domains ?? []) this.#byDomain.set(domain.toLowerCase(), tenant);
    }
  }
}
