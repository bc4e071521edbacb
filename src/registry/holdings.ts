import type { Clock, Timer } from '../clock.ts';
import type { Target } from '../router/inbound.ts';
import type { Tenant } from './tenant.ts';

/** The timers and relids that the host keeps for one version. */
export class Holdings {
  readonly #clock: Clock;
  readonly #tenant: Tenant;
  readonly #timers = new Map<number, Timer>();
  readonly #relids = new Set<string>();

  constructor(clock: Clock, tenant: Tenant) {
    this.#clock = clock;
    this.#tenant = tenant;
  }

  get timers(): number {
    return this.#timers.size;
  }

  get relids(): number {
    return this.#relids.size;
  }

  addTimer(id: number, ms: number, fire: () => void): void {
    this.dropTimer(id);
    const timer = this.#clock.after(ms, () => {
      this.#timers.delete(id);
      fire();
    });
    this.#timers.set(id, timer);
  }

  dropTimer(id: number): void {
    this.#timers.get(id)?.cancel();
    this.#timers.delete(id);
  }

  addRelid(relid: string, target: Target): void {
    if (this.#tenant.relids.has(relid)) return;
    this.#relids.add(relid);
    this.#tenant.relids.set(relid, target);
  }

  dropRelid(relid: string): void {
    if (this.#relids.delete(relid)) this.#tenant.relids.delete(relid);
  }

  dropAll(): void {
    for (const id of this.#timers.keys()) this.dropTimer(id);
    for (const relid of this.#relids) this.dropRelid(relid);
  }
}
