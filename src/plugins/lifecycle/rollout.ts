import type { Build, BuildFailure, Conf } from '../../../sandbox/bundler/build.ts';
import type { Manifest } from '../../../sandbox/bundler/manifest.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { Mutex } from '../../base/mutex.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import type { Pin, TrafficSplit, Version } from '../versions/history.ts';
import type { InstanceSupervisor } from './instance-supervisor.ts';
import { PARTITIONS } from './partition.ts';
import { ShardGroup } from './shard-group.ts';

const same = (a: Version | undefined, b: Version): boolean => a?.codeHash === b.codeHash && a.confHash === b.confHash;

/** A build whose files are to be put into the plugin's folder. */
export interface Staged {
  build: Build;
  install: () => Promise<void>;
}

/**
 * Which releases of a plugin run, and with what share of its new dialogues. As a rule that is what its folder holds. A
 * rollback or a trial sets a pin, which lasts until the folder's code changes; the folder itself is never touched.
 */
export class Rollout {
  /** Each change that awaits anything runs in here. */
  readonly changes = new Mutex();
  readonly main: InstanceSupervisor;
  trial: { group: ShardGroup; percent: number } | undefined;
  readonly #scope: PluginScope;
  readonly #group: ShardGroup;
  /** Those of trials, running or draining. */
  #others: ShardGroup[] = [];
  /** Of the code that the folder has, as of its last good build. */
  #folderHash: string | undefined;
  #conf: Conf = { conf: '{}', confHash: '' };
  /** The hashes or the error of the last build, so that a change that changes nothing is ignored. */
  #lastSeen: string | undefined;
  #owedToTrial = 0;

  constructor(scope: PluginScope) {
    this.#scope = scope;
    this.#group = new ShardGroup(scope);
    this.main = this.#group.primary;
  }

  get manifest(): Manifest | undefined {
    return this.#group.manifest;
  }

  get supervisors(): InstanceSupervisor[] {
    this.#others = this.#others.filter(
      ({ primary, supervisors }) =>
        primary.state !== 'removed' || supervisors.some(({ instances }) => instances.size > 0),
    );
    return [this.#group, ...this.#others].flatMap(({ supervisors }) => supervisors);
  }

  /** What runs now. */
  get shares(): TrafficSplit | undefined {
    const [live, tried] = [this.main.version, this.trial?.group.primary.version];
    return live && { live: live.number, trial: tried && { number: tried.number, percent: this.trial?.percent ?? 0 } };
  }

  /** A trial gets its share evenly spread, or as whole partitions; and none while it is down. */
  pick(partition: number | undefined): InstanceSupervisor {
    const { trial } = this;
    const tried = trial?.group.pick(partition);
    return trial && tried?.current && this.#isTried(trial.percent, partition) ? tried : this.#group.pick(partition);
  }

  liveShard(shard: number): InstanceSupervisor {
    return this.#group.pick(shard);
  }

  #isTried(percent: number, partition: number | undefined): boolean {
    if (partition !== undefined) return partition * 100 < percent * PARTITIONS;
    this.#owedToTrial += percent;
    if (this.#owedToTrial < 100) return false;
    this.#owedToTrial -= 100;
    return true;
  }

  /** Takes the result of building its folder. Resolves when that is live, or has failed. */
  async offer(result: Build | BuildFailure): Promise<void> {
    const { history, reporter } = this.#scope;
    const seen = ('error' in result ? result.error : result.codeHash) + (result.confHash ?? '');
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    this.#noteConf(result);
    if ('error' in result) {
      const failure = { kind: 'build', message: result.error, limit: result.limit, source: result.source } as const;
      reporter.failure('cannot build', failure, undefined, this.main.current?.version.number);
      reporter.attempted('failed');
    } else {
      reporter.lastError = undefined;
      this.#folderHash = result.codeHash;
      if (history.pin?.codeHash !== result.codeHash && (await this.#takeFolder(result))) return history.unpin();
    }
    if (history.pin) await this.#follow(history.pin);
    this.main.stopWaiting();
  }

  /** Starts an upload, for all new dialogues or for some, and then puts its files into the folder. */
  async deploy(staged: Staged, percent: number): Promise<void> {
    this.#noteConf(staged.build);
    await this.#apportion(this.#versionOf(staged.build, 'upload'), percent);
    await this.#install(staged);
  }

  /** Runs what another node runs, whose history the plugin has been given. */
  async adopt({ live, trial }: TrafficSplit, staged: Staged | undefined): Promise<void> {
    this.#noteConf(staged?.build ?? {});
    const first = this.#renumbered(this.main, live);
    if (!trial || !same(this.main.version, first)) await this.#apportion(first, 100);
    if (trial) await this.#apportion(this.#renumbered(this.trial?.group.primary, trial.number), trial.percent);
    await (staged ? this.#install(staged) : this.#pin());
  }

  /** The stored version. If the slot runs that code already, it goes on under this number. */
  #renumbered(supervisor: InstanceSupervisor | undefined, number: number): Version {
    const version = this.#needed(number);
    return supervisor?.version && same(supervisor.version, version)
      ? Object.assign(supervisor.version, version)
      : version;
  }

  async #install({ build, install }: Staged): Promise<void> {
    const before = this.#folderHash;
    try {
      this.#folderHash = build.codeHash;
      await this.#pin();
      await install();
      this.#lastSeen = build.codeHash + build.confHash;
    } catch (error) {
      // The next build of the folder puts things back as they were.
      this.#folderHash = before;
      this.#lastSeen = undefined;
      throw error;
    }
  }

  /** Gives a stored version this share of new dialogues. At 100 it is the live one; at 0 its trial ends. */
  async shift(number: number, percent: number): Promise<void> {
    await this.#apportion(this.#needed(number), percent);
    await this.#pin();
  }

  /** Ends the trial if there is one, and else goes back to the version that the live one replaced. */
  async rollBack(): Promise<void> {
    const { versions } = this.#scope.history;
    const live = this.main.version;
    const latest = live ? (live.previous ?? live.number - 1) : Infinity;
    const target = this.trial ? live : versions.findLast(({ number }) => number <= latest);
    if (!target) throw new DeployError('conflict', 'there is no earlier version to go back to');
    await this.shift(target.number, 100);
  }

  /** The plugin's settings have changed. */
  reconsider(): void {
    const live = this.main.version;
    if (live && !this.#scope.history.pin && this.#lastSeen !== live.codeHash + live.confHash)
      this.#lastSeen = undefined;
    if (!live) this.#lastSeen = undefined;
    for (const supervisor of this.supervisors) void supervisor.revive();
    void this.changes.run(() => Promise.all([this.#group.follow(), this.trial?.group.follow()]));
  }

  withdraw(): void {
    this.#endTrial();
    this.#group.withdraw();
    this.#folderHash = this.#lastSeen = undefined;
  }

  async #apportion(version: Version, percent: number): Promise<void> {
    const { reporter } = this.#scope;
    const isLive = this.main.version?.codeHash === version.codeHash;
    if (percent < 100 && (isLive || !this.main.version))
      throw new DeployError(
        'conflict',
        isLive
          ? `version ${this.main.version?.number} is the live one, so there is nothing to try`
          : 'no version is live to share with',
      );
    if (percent === 0) {
      if (this.trial?.group.primary.version?.number === version.number) this.#endTrial();
      return;
    }
    const hasStarted = await (percent === 100 ? this.#makeLive(version) : this.#try(version, percent));
    if (!hasStarted) throw new DeployError('unfit', reporter.lastError?.message ?? 'it did not start');
    reporter.log.info({ version: version.number }, `it gets ${percent}% of new dialogues`);
  }

  #noteConf({ conf, confHash }: Partial<Conf>): void {
    if (conf !== undefined && confHash !== undefined) this.#conf = { conf, confHash };
  }

  #versionOf(build: Build, origin: Version['origin']): Version {
    const live = this.main.version;
    const stored = live?.codeHash === build.codeHash ? live : this.#scope.history.number(build, origin, live?.number);
    return { ...stored, ...this.#conf };
  }

  #takeFolder(build: Build): Promise<boolean> {
    const version = this.#versionOf(build, 'folder');
    if (same(this.main.current?.version, version))
      this.#scope.reporter.log.info(`its files are again those of version ${version.number}, which goes on running`);
    return this.#makeLive(version);
  }

  async #makeLive(version: Version): Promise<boolean> {
    if (!same(this.main.current?.version, version) && !(await this.#group.run(version))) return false;
    this.#endTrial();
    return true;
  }

  async #try(version: Version, percent: number): Promise<boolean> {
    const group = this.trial?.group ?? new ShardGroup(this.#scope, this.#group);
    if (!this.trial) this.#others.push(group);
    if (!same(group.primary.current?.version, version)) {
      await Promise.all(this.#group.supervisors.map((supervisor) => supervisor.awake()));
      if (!(await group.run(version)) || this.main.state === 'removed') {
        if (!this.trial) group.withdraw();
        return false;
      }
    }
    this.trial = { group, percent };
    return true;
  }

  #endTrial(): void {
    this.trial?.group.withdraw(this.#group);
    this.trial = undefined;
    this.#owedToTrial = 0;
  }

  /** Records what runs now. */
  #pin(): Promise<void> {
    const { shares } = this;
    const isPinned = shares && (shares.trial ?? this.main.version?.codeHash !== this.#folderHash);
    return this.#scope.history.setPin(isPinned ? { codeHash: this.#folderHash, ...shares } : undefined);
  }

  /** Runs what the pin says, unless that runs already. */
  async #follow({ live, trial }: Pin): Promise<void> {
    const [first, second] = [this.#stored(live), trial && this.#stored(trial.number)];
    this.#scope.reporter.log.info({ version: live }, 'it is pinned to a stored version, until its code changes');
    if (first && !same(this.main.current?.version, first)) await this.#group.run(first);
    if (second) await this.#try(second, trial?.percent ?? 0);
  }

  #needed(number: number): Version {
    const version = this.#stored(number);
    if (!version) throw new DeployError('missing', `there is no stored version ${number}`);
    return version;
  }

  #stored(number: number): Version | undefined {
    const stored = this.#scope.history.find(number);
    return stored && { ...stored, ...this.#conf };
  }
}
