import type { OwnMetric } from '../../metrics/stats.ts';
import type { Resources } from './resources.ts';

/** The counters and gauges that a plugin has named itself. */
export class OwnMetrics {
  readonly #plugin: Resources;
  /** `version` is the newest that has written to it. Those written by old versions alone come first. */
  readonly #all = new Map<string, OwnMetric & { version: number }>();

  constructor(plugin: Resources) {
    this.#plugin = plugin;
  }

  get all(): OwnMetric[] {
    return [...this.#all.values()];
  }

  /** `value` is a gauge's value, or a counter's gain. */
  write(kind: OwnMetric['kind'], name: string, value: number, version: number): void {
    const key = `${kind} ${name}`;
    const known = this.#all.get(key);
    const { tenant, reporter } = this.#plugin;
    if (!known && !this.#makeRoom(version)) return reporter.limitHit('metrics');
    if (!known && tenant.series >= tenant.settings.limits.series) return tenant.limitHit('series');
    if (!known) tenant.series++;
    const metric = known ?? { kind, name, value: 0, version: 0 };
    if (version > metric.version) {
      metric.version = version;
      this.#all.delete(key);
      this.#all.set(key, metric);
    }
    if (kind === 'counter') metric.value = Math.min(metric.value + value, Number.MAX_VALUE);
    else if (version === metric.version) metric.value = value;
  }

  clear(): void {
    this.#plugin.tenant.series -= this.#all.size;
    this.#all.clear();
  }

  /** A name that only older versions have used gives way. */
  #makeRoom(version: number): boolean {
    for (const [key, metric] of this.#all) {
      if (this.#all.size < this.#plugin.limits.metrics || metric.version >= version) break;
      this.#all.delete(key);
      this.#plugin.tenant.series--;
    }
    return this.#all.size < this.#plugin.limits.metrics;
  }
}
