import type { OwnMetric } from '../../metrics/stats.ts';
import type { Resources } from './resources.ts';
import type { Version } from './version.ts';

interface Kept extends OwnMetric {
  /** The newest that has written to it. */
  version: number;
  /** For a gauge: what the newest version in each of the plugin's isolates has said. */
  byLane: ({ serial: number; value: number } | undefined)[];
}

/** The counters and gauges that a plugin has named itself. */
export class OwnMetrics {
  /** How many isolates it is spread over. */
  lanes = 1;
  readonly #plugin: Resources;
  /** Those written by old versions alone come first. */
  readonly #all = new Map<string, Kept>();

  constructor(plugin: Resources) {
    this.#plugin = plugin;
  }

  get all(): OwnMetric[] {
    return [...this.#all.values()].map(({ kind, name, value, byLane }) => {
      return { kind, name, value: byLane.slice(0, this.lanes).reduce((sum, each) => sum + (each?.value ?? 0), value) };
    });
  }

  /** `value` is a gauge's value, or a counter's gain. */
  write(kind: OwnMetric['kind'], name: string, value: number, { serial, lane }: Version): void {
    const key = `${kind} ${name}`;
    const known = this.#all.get(key);
    const { tenant, reporter } = this.#plugin;
    if (!known && !this.#makeRoom(serial)) return reporter.limitHit('metrics');
    if (!known && tenant.series >= tenant.settings.limits.series) return tenant.limitHit('series');
    if (!known) tenant.series++;
    const metric = known ?? { kind, name, value: 0, version: 0, byLane: [] };
    if (serial > metric.version) {
      metric.version = serial;
      this.#all.delete(key);
      this.#all.set(key, metric);
    }
    if (kind === 'counter') metric.value = Math.min(metric.value + value, Number.MAX_VALUE);
    else if (serial >= (metric.byLane[lane]?.serial ?? 0)) metric.byLane[lane] = { serial, value };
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
