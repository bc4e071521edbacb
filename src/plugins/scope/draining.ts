import type { PluginScope } from './plugin-scope.ts';

interface Draining {
  readonly version: { readonly number: number };
  readonly shard: number;
  dispose(): void;
}

/** A plugin's old instances, oldest first. Each shard may have `limits.drainingVersions` of them. */
export class DrainingInstances {
  readonly #scope: PluginScope;
  readonly #all = new Set<Draining>();

  constructor(scope: PluginScope) {
    this.#scope = scope;
  }

  add(instance: Draining): void {
    const { limits, reporter } = this.#scope;
    const ofShard = [...this.#all.add(instance)].filter(({ shard }) => shard === instance.shard);
    for (const oldest of ofShard.slice(0, -limits.drainingVersions)) {
      reporter.limitHit('drainingVersions');
      oldest.dispose();
    }
  }

  unloadForMemory(instance: Draining): void {
    const { reporter } = this.#scope;
    const fields = { version: instance.version.number, limit: 'runnerMemory' };
    reporter.stats.limitHits.add('runnerMemory');
    reporter.log.warn(fields, 'a draining version is unloaded early, since its runner is close to runner.memory');
    instance.dispose();
  }

  delete(instance: Draining): void {
    this.#all.delete(instance);
  }
}
