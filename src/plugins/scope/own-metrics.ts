import type { OwnMetric } from '../../../metrics/stats.ts';
import type { PluginScope } from './plugin-scope.ts';

interface Kept extends OwnMetric {
  /** The newest that has written to it. */
  version: number;
  /** For a gauge: what the newest version in each of the plugin's isolates has said. */
  byShard: ({ serial: number; value: number } | undefined)[];
}

/** The counters and gauges that a plugin has named itself. */
export class OwnMetrics {
  /** How many isolates it is spread over. */
  shards = 1;
  readonly #scope: PluginScope;
  /** Those written by old versions alone come first. */
  readonly #all = new Map<string, Kept>();

  constructor(scope: PluginScope) {
    this.#scope = scope;
  }

  get all(): OwnMetric[] {
    return [...this.#all.values()].map(({ kind, name, value, byShard }) => {
      return {
        kind,
        name,
        value: byShard.slice(0, this.shards).reduce((sum, each) => sum + (each?.value ?? 0), value),
      };
    });
  }

  /** `value` is a gauge's value, or a counter's gain. */
  write(
    kind: OwnMetric['kind'],
    name: string,
    value: number,
    { serial, shard }: { serial: number; shard: number },
  ): void {
    const key = `${kind} ${name}`;
    const known = this.#all.get(key);
    const { tenant, reporter } = this.#scope;
    if (!known && !this.#makeRoom(serial)) return reporter.limitHit('metrics');
    if (!known && tenant.quota.series >= tenant.settings.limits.series) return tenant.limitHit('series');
    if (!known) tenant.quota.series++;
    const metric = known ?? { kind, name, value: 0, version: 0, byShard: [] };
    if (serial > metric.version) {
      metric.version = serial;
      this.#all.delete(key);
      this.#all.set(key, metric);
    }
    if (kind === 'counter') metric.value = Math.min(metric.value + value, Number.MAX_VALUE);
    else if (serial >= (metric.byShard[shard]?.serial ?? 0)) metric.byShard[shard] = { serial, value };
  }

  clear(): void {
    this.#scope.tenant.quota.series -= this.#all.size;
    this.#all.clear();
  }

  /** A name that only older versions have used gives way. */
  #makeRoom(version: number): boolean {
    for (const [key, metric] of this.#all) {
      if (this.#all.size < this.#scope.limits.metrics || metric.version >= version) break;
      this.#all.delete(key);
      this.#scope.tenant.quota.series--;
    }
    return this.#all.size < this.#scope.limits.metrics;
  }
}
