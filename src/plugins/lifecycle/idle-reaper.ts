import type { Clock, Timer } from '../../base/clock.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import type { PluginTable } from './plugin.ts';

/** Puts the plugins of idle tenants to sleep. A runner stops by itself once it is empty. */
export class IdleReaper {
  readonly #tenants: Tenants;
  readonly #plugins: PluginTable;
  readonly #clock: Clock;
  #timer: Timer | undefined;

  constructor(tenants: Tenants, plugins: PluginTable, clock: Clock) {
    this.#plugins = plugins;
    this.#tenants = tenants;
    this.#clock = clock;
  }

  /** Call again when the tenants' settings have changed. */
  start(): void {
    const shortest = Math.min(...this.#tenants.all.map(({ settings }) => settings.limits.idleTime));
    this.stop();
    this.#timer = this.#clock.after(shortest / 4, () => {
      this.#look();
      this.start();
    });
  }

  stop(): void {
    this.#timer?.cancel();
  }

  #look(): void {
    for (const tenant of this.#tenants.all) {
      const plugins = this.#plugins.of(tenant);
      if (!plugins.values().every((plugin) => plugin.isIdleFor(tenant.settings.limits.idleTime))) continue;
      for (const plugin of plugins.values()) for (const supervisor of plugin.rollout.supervisors) supervisor.sleep();
    }
  }
}
