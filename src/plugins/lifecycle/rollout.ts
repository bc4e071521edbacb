import type { Build, BuildFailure, Conf } from '../../../sandbox/bundler/build.ts';
import type { Manifest } from '../../../sandbox/bundler/manifest.ts';
import { DeployError } from '../../base/deploy-error.ts';
import { Mutex } from '../../base/mutex.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import type { Version } from '../versions/history.ts';
import type { Pin, TrafficSplit } from '../versions/version-files.ts';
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
 * Decides which versions of a plugin run, and with what share of its new dialogues. As a rule the folder's version runs.
 * A rollback or a trial sets a pin, which lasts until the folder's code changes. A pin never touches the folder.
 */
export class Rollout {
  /** Every change that awaits anything runs under this mutex. */
  readonly changes = new Mutex();
  readonly main: InstanceSupervisor;
  trial: { group: ShardGroup; percent: number } | undefined;
  /** Whether the folder's files have failed to build or to start. */
  isBehindFolder = false;
  readonly #scope: PluginScope;
  readonly #group: ShardGroup;
  /** The groups of trials, running or draining. */
  #others: ShardGroup[] = [];
  /** The hash of the folder's code, as of its last good build. */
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

  /** A trial gets its share evenly over time, or as whole partitions. It gets nothing while it is down. */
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
    this.isBehindFolder = true;
    if ('error' in result) {
      const failure = { kind: 'build', message: result.error, limit: result.limit, source: result.source } as const;
      reporter.failure('cannot build', failure, undefined, this.main.current?.version.number);
      reporter.attempted('failed');
    } else {
      reporter.lastError = undefined;
      this.#folderHash = result.codeHash;
      if (history.pin?.codeHash !== result.codeHash && (await this.#takeFolder(result))) return this.#folderIsLive();
    }
    // Another version that starts in the folder's place must not hide why the folder has failed.
    const { lastError } = reporter;
    if (history.pin) await this.#follow(history.pin);
    if (!this.main.hasStarted) await this.#fallBack();
    reporter.lastError ??= lastError;
    this.isBehindFolder = reporter.lastError !== undefined;
    this.main.stopWaiting();
  }

  #folderIsLive(): void {
    this.isBehindFolder = false;
    this.#scope.history.setPinSoon(undefined);
    this.#scope.history.prune();
  }

  /** Runs what ran before the host was restarted: with the operator's conf if it can, and else with the conf of then. */
  async #fallBack(): Promise<void> {
    const { history, reporter } = this.#scope;
    const [failed, { lastError }] = [this.main.version, reporter];
    const { version, conf = this.#conf } = (await history.lastGood()) ?? {};
    if (!version) return;
    const confs = conf.confHash === this.#conf.confHash || this.#conf.confHash === '' ? [conf] : [this.#conf, conf];
    const candidates = confs.map((each) => ({ ...version, ...each })).filter((each) => !same(failed, each));
    for (const candidate of candidates) {
      if (!(await this.#group.run(candidate))) continue;
      reporter.lastError = lastError;
      return reporter.log.warn(
        { version: version.number },
        'it runs its last good version, since its files have failed',
      );
    }
    // The cause may lie outside the plugin, and then the folder's version is the one to keep trying.
    if (failed && candidates.length > 0) await this.#group.run(failed);
  }

  /** Starts an upload, for all new dialogues or for some, and then puts its files into the folder. */
  deploy(staged: Staged, percent: number): Promise<void> {
    return this.#allOrNothing(async () => {
      this.#noteConf(staged.build);
      await this.#apportion(this.#versionOf(staged.build, 'upload'), percent);
      await this.#install(staged);
    });
  }

  /** If the change fails half way, as when the disk does not take it, what ran before runs again. */
  async #allOrNothing(change: () => Promise<void>): Promise<void> {
    const { history } = this.#scope;
    const { pin, versions } = history;
    const [live, tried, percent] = [this.main.version, this.trial?.group.primary.version, this.trial?.percent];
    try {
      await change();
      history.prune();
    } catch (error) {
      if (live && (this.main.version?.codeHash !== live.codeHash || (this.trial && !tried))) await this.#makeLive(live);
      if (tried && percent !== undefined) await this.#try(tried, percent);
      if (!live && this.main.version) this.withdraw();
      history.setPinSoon(pin);
      history.drop(
        history.versions.filter((each) => !versions.includes(each) && each.number !== this.main.version?.number),
      );
      throw error;
    }
  }

  /** Runs what another node runs, whose history the plugin has been given. */
  async adopt({ live, trial }: TrafficSplit, staged: Staged | undefined): Promise<void> {
    this.#noteConf(staged?.build ?? {});
    const first = this.#renumbered(this.main, live);
    if (!trial || !same(this.main.version, first)) await this.#apportion(first, 100);
    if (trial) await this.#apportion(this.#renumbered(this.trial?.group.primary, trial.number), trial.percent);
    await (staged ? this.#install(staged) : this.#scope.history.setPin(this.#pinFor(this.#folderHash)));
  }

  /** The stored version. If the supervisor runs that code already, its instance goes on under this number. */
  #renumbered(supervisor: InstanceSupervisor | undefined, number: number): Version {
    const version = this.#needed(number);
    return supervisor?.version && same(supervisor.version, version)
      ? Object.assign(supervisor.version, version)
      : version;
  }

  /**
   * The folder and the pin cannot be written as one. A new pin goes first, so that a crash in between cannot make a trial
   * live. An old pin is removed last, since a pin for other code than the folder's has no effect.
   */
  async #install({ build, install }: Staged): Promise<void> {
    const { history } = this.#scope;
    const pin = this.#pinFor(build.codeHash);
    if (pin ?? history.pin?.codeHash === build.codeHash) await history.setPin(pin);
    await install();
    history.setPinSoon(pin);
    this.#folderHash = build.codeHash;
    this.#lastSeen = build.codeHash + build.confHash;
    this.isBehindFolder = false;
  }

  /** Gives a stored version this share of new dialogues. At 100 it is the live one; at 0 its trial ends. */
  async shift(number: number, percent: number): Promise<void> {
    const { history } = this.#scope;
    const version = this.#needed(number);
    await history.checkWritable();
    await this.#allOrNothing(async () => {
      await this.#apportion(version, percent);
      await history.setPin(this.#pinFor(this.#folderHash));
    });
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

  /** The folder's next build gets a new try if its files have failed, even if they have not changed. */
  forgetFailure(): void {
    if (this.isBehindFolder || !this.main.version) this.#lastSeen = undefined;
  }

  /** Call when the plugin's settings have changed. */
  applySettings(): void {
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

  /** The pin that makes a restart run what runs now, if the folder has this code. */
  #pinFor(codeHash: string | undefined): Pin | undefined {
    const { shares } = this;
    const isPinned = shares && (shares.trial ?? this.main.version?.codeHash !== codeHash);
    return isPinned ? { codeHash, ...shares } : undefined;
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
