import type { Build, BuildFailure, Conf } from '../../sandbox/bundler/build.ts';
import type { Resources } from '../registry/resources.ts';
import { Slot } from '../registry/slot.ts';
import { Serial } from '../serial.ts';
import { DeployError } from './deploy-error.ts';
import type { Pin, Release } from './history.ts';

const same = (a: Release | undefined, b: Release): boolean => a?.codeHash === b.codeHash && a.confHash === b.confHash;

/**
 * Which releases of a plugin run, and with what share of its new dialogues. As a rule that is what its folder holds. A
 * rollback or a trial sets a pin, which lasts until the folder's code changes; the folder itself is never touched.
 */
export class Rollout {
  /** Each change that awaits anything runs in here. */
  readonly changes = new Serial();
  readonly main: Slot;
  trial: { slot: Slot; percent: number } | undefined;
  readonly #plugin: Resources;
  /** Those of trials, running or draining. */
  #others: Slot[] = [];
  /** Of the code that the folder has, as of its last good build. */
  #folderHash: string | undefined;
  #conf: Conf = { conf: '{}', confHash: '' };
  /** The hashes or the error of the last build, so that a change that changes nothing is ignored. */
  #lastSeen: string | undefined;
  #owedToTrial = 0;

  constructor(plugin: Resources) {
    this.#plugin = plugin;
    this.main = new Slot(plugin);
  }

  get slots(): Slot[] {
    this.#others = this.#others.filter(({ state, versions }) => state !== 'removed' || versions.size > 0);
    return [this.main, ...this.#others];
  }

  /** The trial gets its share evenly spread, and none while it is down. */
  pick(): Slot {
    if (!this.trial?.slot.current) return this.main;
    this.#owedToTrial += this.trial.percent;
    if (this.#owedToTrial < 100) return this.main;
    this.#owedToTrial -= 100;
    return this.trial.slot;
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

  /** Starts an upload, for all new dialogues or for some. `install` then puts its files into the folder. */
  async deploy(build: Build, percent: number, install: () => Promise<void>): Promise<void> {
    const before = this.#folderHash;
    this.#noteConf(build);
    await this.#apportion(this.#releaseOf(build, 'upload'), percent);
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
    const release = this.#stored(number);
    if (!release) throw new DeployError('missing', `there is no stored version ${number}`);
    await this.#apportion(release, percent);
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
  }

  withdraw(): void {
    this.#endTrial();
    this.main.withdraw();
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
      if (this.trial?.slot.release?.number === release.number) this.#endTrial();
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
    if (!same(this.main.current?.release, release) && !(await this.main.run(release))) return false;
    this.#endTrial();
    return true;
  }

  async #try(release: Release, percent: number): Promise<boolean> {
    const slot = this.trial?.slot ?? new Slot(this.#plugin, this.main);
    if (!this.trial) this.#others.push(slot);
    if (!same(slot.current?.release, release)) {
      await this.main.awake();
      if (!(await slot.run(release)) || this.main.state === 'removed') {
        if (!this.trial) slot.withdraw();
        return false;
      }
    }
    this.trial = { slot, percent };
    return true;
  }

  #endTrial(): void {
    this.trial?.slot.withdraw(this.main);
    this.trial = undefined;
    this.#owedToTrial = 0;
  }

  /** Records what runs now. */
  #pin(): Promise<void> {
    const { history } = this.#plugin;
    const [live, tried] = [this.main.release, this.trial?.slot.release];
    if (!live || (!tried && live.codeHash === this.#folderHash)) return history.setPin(undefined);
    const trial = tried && { number: tried.number, percent: this.trial?.percent ?? 0 };
    return history.setPin({ codeHash: this.#folderHash, live: live.number, trial });
  }

  /** Runs what the pin says, unless that runs already. */
  async #follow({ live, trial }: Pin): Promise<void> {
    const [first, second] = [this.#stored(live), trial && this.#stored(trial.number)];
    this.#plugin.reporter.log.info({ version: live }, 'it is pinned to a stored version, until its code changes');
    if (first && !same(this.main.current?.release, first)) await this.main.run(first);
    if (second) await this.#try(second, trial?.percent ?? 0);
  }

  #stored(number: number): Release | undefined {
    const stored = this.#plugin.history.find(number);
    return stored && { ...stored, ...this.#conf };
  }
}
