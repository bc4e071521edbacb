import type { Manifest } from '../../../sandbox/bundler/manifest.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import type { Version } from '../versions/history.ts';
import { InstanceSupervisor } from './instance-supervisor.ts';

const UNSORTED: Refusal = { code: 503, reason: 'The SLP is starting', retryAfter: 1 };

/** Runs one version. A plugin with partitions has `limits.isolates` instances of it, and the first is the primary. */
export class ShardGroup {
  readonly primary: InstanceSupervisor;
  /** The manifest of the version that runs, or of the first version while it starts. */
  manifest: Manifest | undefined;
  readonly #scope: PluginScope;
  /** In a trial: the live group, whose saved state the trial starts from. */
  readonly #parent: ShardGroup | undefined;
  readonly #shards: InstanceSupervisor[];
  #draining: InstanceSupervisor[] = [];

  constructor(scope: PluginScope, parent?: ShardGroup) {
    this.#scope = scope;
    this.#parent = parent;
    this.primary = new InstanceSupervisor(scope, 0, parent?.primary);
    this.#shards = [this.primary];
  }

  get supervisors(): InstanceSupervisor[] {
    this.#draining = this.#draining.filter(({ instances }) => instances.size > 0);
    return [...this.#shards, ...this.#draining];
  }

  /** The primary stands in for a shard that has never started. */
  pick(partition = 0): InstanceSupervisor {
    const supervisor = this.#shards[partition % this.#shards.length] as InstanceSupervisor;
    return supervisor.version || supervisor.admission.isHeld ? supervisor : this.primary;
  }

  /** Resolves to whether the primary has started the version. If not, the other shards do not try. */
  async run(version: Version): Promise<boolean> {
    if (!this.primary.version) {
      this.#shape(version.manifest);
      // Dialogues that waited for the first build came before their partition could be known.
      const isDivided = this.#shards.length > 1 || this.#scope.context.config.current.cluster;
      if (version.manifest.partitionBy && isDivided) this.primary.admission.refuseAll(UNSORTED);
    }
    const hasStarted = await this.primary.run(version);
    await this.follow();
    return hasStarted;
  }

  /** Gives the other shards the primary's version, and their number the value in the settings. */
  async follow(): Promise<void> {
    const { version } = this.primary;
    this.#shape(version?.manifest);
    if (!version) return;
    await Promise.all(
      this.#shards.filter((supervisor) => supervisor.version !== version).map((supervisor) => supervisor.run(version)),
    );
  }

  /** The calls in progress go on, and the dialogues that wait go to `heir`. */
  withdraw(heir?: ShardGroup): void {
    for (const [shard, supervisor] of this.#shards.entries()) supervisor.withdraw(heir?.pick(shard));
    this.#draining.push(...this.#shards.splice(1));
    this.manifest = undefined;
  }

  #shape(manifest: Manifest | undefined): void {
    const count = manifest?.partitionBy ? this.#scope.limits.isolates : 1;
    const spare = this.#shards.splice(count);
    this.manifest = manifest;
    if (!this.#parent) this.#scope.metrics.shards = count;
    for (const supervisor of spare) supervisor.withdraw(this.primary);
    this.#draining.push(...spare);
    for (let shard = this.#shards.length; shard < count; shard++)
      this.#shards.push(new InstanceSupervisor(this.#scope, shard, this.#parent?.pick(shard)));
  }
}
