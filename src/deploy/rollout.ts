import type { Build, BuildFailure, Conf } from '../../sandbox/bundler/build.ts';
import type { Manifest } from '../../sandbox/bundler/manifest.ts';
import { PARTITIONS } from '../registry/partition.ts';
import type { Resources } from '../registry/resources.ts';
import type { Slot } from '../registry/slot.ts';
import { Spread } from '../registry/spread.ts';
import { Serial } from '../serial.ts';
import { DeployError } from './deploy-error.ts';
import type { Pin, Release, Shares } from './history.ts';

const same = (a: Release | undefined, b: Release): boolean => a?.codeHash === b.codeHash && a.confHash === b.confHash;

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
  readonly changes = new Serial();
  readonly main: Slot;
  trial: { spread: Spread; percent: number } | undefined;
  readonly #plugin: Resources;
  readonly #spread: Spread;
  /** Those of trials, running or draining. */
  #others: Spread[] = [];
  /** Of the code that the folder has, as of its last good build. */
  #folderHash: string | undefined;
  #conf: Conf = { conf: '{}', confHash: '' };
  /** The hashes or the error of the last build, so that a change that changes nothing is ignored. */
  #lastSeen: string | undefined;
  #owedToTrial = 0;

  constructor(plugin: Resources) {
    this.#plugin = plugin;
    this.#spread = new Spread(plugin);
    this.main = this.#spread.lead;
  }

  get manifest(): Manifest | undefined {
    return this.#spread.manifest;
  }

  get slots(): Slot[] {
    this.#others = this.#others.filter(
      ({ lead, slots }) => lead.state !== 'removed' || slots.some(({ versions }) => versions.size > 0),
    );
    return [this.#spread, ...this.#others].flatMap(({ slots }) => slots);
  }

  /** What runs now. */
  get shares(): Shares | undefined {
    const [live, tried] = [this.main.release, this.trial?.spread.lead.release];
    return live && { live: live.number, trial: tried && { number: tried.number, percent: this.trial?.percent ?? 0 } };
  }

  /** A trial gets its share evenly spread, or as whole partitions; and none while it is down. */
  pick(partition: number | undefined): Slot {
    const { trial } = this;
    const tried = trial?.spread.pick(partition);
    return trial && tried?.current && this.#isTried(trial.percent, partition) ? tried : this.#spread.pick(partition);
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
    const { history, reporter } = this.#plugin;
    const seen = ('error' in result ? result.error : result.codeHash) + (result.confHash ?? '');
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    this.#noteConf(result);
    if ('error' in result) {
      const failure = { kind: 'build', message: result.error, limit: result.limit, source: result.source } as const;
      reporter.failure('cannot build', failure, undefined, this.main.current?.release.number);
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
    await this.#apportion(this.#releaseOf(staged.build, 'upload'), percent);
    await this.#install(staged);
  }

  /** Runs what another node runs, whose history the plugin has been given. */
  async adopt({ live, trial }: Shares, staged: Staged | undefined): Promise<void> {
    this.#noteConf(staged?.build ?? {});
    const first = this.#renumbered(this.main, live);
    if (!trial || !same(this.main.release, first)) await this.#apportion(first, 100);
    if (trial) await this.#apportion(this.#renumbered(this.trial?.spread.lead, trial.number), trial.percent);
    await (staged ? this.#install(staged) : this.#pin());
  }

  /** The stored version. If the slot runs that code already, it goes on under this number. */
  #renumbered(slot: Slot | undefined, number: number): Release {
    const release = this.#needed(number);
    return slot?.release && same(slot.release, release) ? Object.assign(slot.release, release) : release;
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
    const { releases } = this.#plugin.history;
    const live = this.main.release;
    const latest = live ? (live.previous ?? live.number - 1) : Infinity;
    const target = this.trial ? live : releases.findLast(({ number }) => number <= latest);
    if (!target) throw new DeployError('conflict', 'there is no earlier version to go back to');
    await this.shift(target.number, 100);
  }

  /** The plugin's settings have changed. */
  reconsider(): void {
    const live = this.main.release;
    if (live && !this.#plugin.history.pin && this.#lastSeen !== live.codeHash + live.confHash)
      this.#lastSeen = undefined;
    if (!live) this.#lastSeen = undefined;
    for (const slot of this.slots) void slot.revive();
    void this.changes.run(() => Promise.all([this.#spread.follow(), this.trial?.spread.follow()]));
  }

  withdraw(): void {
    this.#endTrial();
    this.#spread.withdraw();
    this.#folderHash = this.#lastSeen = undefined;
  }

  async #apportion(release: Release, percent: number): Promise<void> {
    const { reporter } = this.#plugin;
    const isLive = this.main.release?.codeHash === release.codeHash;
    if (percent < 100 && (isLive || !this.main.release))
      throw new DeployError(
        'conflict',
        isLive
          ? `version ${this.main.release?.number} is the live one, so there is nothing to try`
          : 'no version is live to share with',
      );
    if (percent === 0) {
      if (this.trial?.spread.lead.release?.number === release.number) this.#endTrial();
      return;
    }
    const hasStarted = await (percent === 100 ? this.#makeLive(release) : this.#try(release, percent));
    if (!hasStarted) throw new DeployError('unfit', reporter.lastError?.message ?? 'it did not start');
    reporter.log.info({ version: release.number }, `it gets ${percent}% of new dialogues`);
  }

  #noteConf({ conf, confHash }: Partial<Conf>): void {
    if (conf !== undefined && confHash !== undefined) this.#conf = { conf, confHash };
  }

  #releaseOf(build: Build, origin: Release['origin']): Release {
    const live = this.main.release;
    const stored = live?.codeHash === build.codeHash ? live : this.#plugin.history.number(build, origin, live?.number);
    return { ...stored, ...this.#conf };
  }

  #takeFolder(build: Build): Promise<boolean> {
    const release = this.#releaseOf(build, 'folder');
    if (same(this.main.current?.release, release))
      this.#plugin.reporter.log.info(`its files are again those of version ${release.number}, which goes on running`);
    return this.#makeLive(release);
  }

  async #makeLive(release: Release): Promise<boolean> {
    if (!same(this.main.current?.release, release) && !(await this.#spread.run(release))) return false;
    this.#endTrial();
    return true;
  }

  async #try(release: Release, percent: number): Promise<boolean> {
    const spread = this.trial?.spread ?? new Spread(this.#plugin, this.#spread);
    if (!this.trial) this.#others.push(spread);
    if (!same(spread.lead.current?.release, release)) {
      await Promise.all(this.#spread.slots.map((slot) => slot.awake()));
      if (!(await spread.run(release)) || this.main.state === 'removed') {
        if (!this.trial) spread.withdraw();
        return false;
      }
    }
    this.trial = { spread, percent };
    return true;
  }

  #endTrial(): void {
    this.trial?.spread.withdraw(this.#spread);
    this.trial = undefined;
    this.#owedToTrial = 0;
  }

  /** Records what runs now. */
  #pin(): Promise<void> {
    const { shares } = this;
    const isPinned = shares && (shares.trial ?? this.main.release?.codeHash !== this.#folderHash);
    return this.#plugin.history.setPin(isPinned ? { codeHash: this.#folderHash, ...shares } : undefined);
  }

  /** Runs what the pin says, unless that runs already. */
  async #follow({ live, trial }: Pin): Promise<void> {
    const [first, second] = [this.#stored(live), trial && this.#stored(trial.number)];
    this.#plugin.reporter.log.info({ version: live }, 'it is pinned to a stored version, until its code changes');
    if (first && !same(this.main.current?.release, first)) await this.#spread.run(first);
    if (second) await this.#try(second, trial?.percent ?? 0);
  }

  #needed(number: number): Release {
    const release = this.#stored(number);
    if (!release) throw new DeployError('missing', `there is no stored version ${number}`);
    return release;
  }

  #stored(number: number): Release | undefined {
    const stored = this.#plugin.history.find(number);
    return stored && { ...stored, ...this.#conf };
  }
}
