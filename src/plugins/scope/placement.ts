import type { Runner } from '../../../sandbox/supervisor/runner.ts';
import type { Supervisor } from '../../../sandbox/supervisor/supervisor.ts';
import type { LiveConfig } from '../../config/schema.ts';
import { OWN_RUNNER } from '../../tenants/settings.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { PluginScope } from './plugin-scope.ts';

/** Decides which runner a plugin's next instance goes into. */
export class Placement {
  readonly #supervisor: Supervisor;
  readonly #config: LiveConfig;
  /** By tenant and plugin: the runners of those that have brought a shared one down. Deleting a plugin does not clear it. */
  readonly #culprits = new Map<string, Map<string, string>>();

  constructor(supervisor: Supervisor, config: LiveConfig) {
    this.#supervisor = supervisor;
    this.#config = config;
  }

  runnerName({ tenant, name, settings }: PluginScope): string {
    if (settings.runner === OWN_RUNNER) return `${tenant.name}/${name}`;
    return this.#culprits.get(tenant.name)?.get(name) ?? settings.runner;
  }

  runner(scope: PluginScope): Runner {
    return this.#supervisor.runner(this.runnerName(scope), this.#config.current.runner);
  }

  /** For code that is on trial or being checked, which must not be able to end the calls of what is live. */
  apart({ name }: Tenant, purpose: 'trial' | 'check'): Runner {
    return this.#supervisor.runner(`${name}/(${purpose})`, this.#config.current.runner);
  }

  /** Keeps the plugin away from its neighbours from now on. Past `limits.runners`, culprits share one. */
  isolate({ tenant, name, settings, reporter }: PluginScope): void {
    const culprits = this.#culprits.get(tenant.name) ?? new Map<string, string>();
    if (settings.runner === OWN_RUNNER || culprits.has(name)) return;
    const hasRoom = culprits.size < tenant.settings.limits.runners;
    const runner = `${tenant.name}/${hasRoom ? name : '*'}`;
    if (!hasRoom) tenant.limitHit('runners');
    this.#culprits.set(tenant.name, culprits.set(name, runner));
    reporter.log.warn({ runner }, `it is moved to runner ${runner}, away from the plugins that it took down`);
  }

  pardon({ tenant, name }: PluginScope): void {
    this.#culprits.get(tenant.name)?.delete(name);
  }
}
