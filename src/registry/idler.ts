import type { Clock, Timer } from '../clock.ts';
import type { Tenants } from '../tenants/tenants.ts';

/** Puts the plugins of idle tenants to sleep. A runner stops by itself once it is empty. */
export class Idler {
  readonly #tenants: Tenants;
  readonly #clock: Clock;
  #timer: Timer | undefined;

  constructor(tenants: Tenants, clock: Clock) {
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
    for (const { plugins, settings } of this.#tenants.all) {
      if (!plugins.values().every((plugin) => plugin.isIdleFor(settings.limits.idleTime))) continue;
      for (const plugin of plugins.values()) for (const slot of plugin.rollout.slots) slot.sleep();
    }
  }
}
