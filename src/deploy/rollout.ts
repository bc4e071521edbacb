import type { Build, BuildFailure } from '../../sandbox/bundler/build.ts';
import type { Resources } from '../registry/resources.ts';
import { Slot } from '../registry/slot.ts';
import { Serial } from '../serial.ts';
import { DeployError } from './deploy-error.ts';
import type { Pin, Release } from './history.ts';

type Hashes = NonNullable<Pin['folder']>;

const same = (a: Hashes | undefined, b: Hashes): boolean => a?.codeHash === b.codeHash && a.confHash === b.confHash;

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
  #folder: Hashes | undefined;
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
    const seen = 'error' in result ? result.error : result.codeHash + result.confHash;
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    if ('error' in result) {
      const failure = { kind: 'build', message: result.error, limit: result.limit } as const;
      reporter.failure('cannot build', failure, undefined, this.main.current?.release.number);
      reporter.attempted('failed');
    } else {
      reporter.lastError = undefined;
      this.#folder = { codeHash: result.codeHash, confHash: result.confHash };
      if (history.pin?.folder?.codeHash === result.codeHash) return this.#follow(history.pin, result);
      if (same(this.main.current?.release, result))
        reporter.log.info(`its files are again those of version ${this.main.release?.number}, which goes on running`);
      if (await this.#makeLive(() => history.number(result, 'folder'), result)) return history.unpin();
    }
    if (history.pin && !this.main.current) await this.#follow(history.pin, 'error' in result ? undefined : result);
    this.main.stopWaiting();
  }

  /** Starts an upload, for all new dialogues or for some. `install` then puts its files into the folder. */
  async deploy(build: Build, percent: number, install: () => Promise<void>): Promise<void> {
    const release = this.#plugin.history.number(build, 'upload');
    const before = this.#folder;
    await this.#apportion(release, percent);
    try {
      this.#folder = { codeHash: build.codeHash, confHash: build.confHash };
      await this.#pin();
      await install();
      this.#lastSeen = build.codeHash + build.confHash;
    } catch (error) {
      // The next build of the folder puts things back as they were.
      this.#folder = before;
      this.#lastSeen = undefined;
      throw error;
    }
  }

  /** Gives a stored version this share of new dialogues. At 100 it is the live one; at 0 its trial ends. */
  async shift(number: number, percent: number): Promise<void> {
    const release = this.#plugin.history.find(number);
    if (!release) throw new DeployError('missing', `there is no stored version ${number}`);
    await this.#apportion(release, percent);
    await this.#pin();
  }

  /** Ends the trial if there is one, and else goes back to the version before the live one. */
  async rollBack(): Promise<void> {
    const { releases } = this.#plugin.history;
    const live = this.main.release?.number ?? Infinity;
    const target = this.trial ? this.main.release : releases.findLast(({ number }) => number < live);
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
    this.#folder = this.#lastSeen = undefined;
  }

  async #apportion(release: Release, percent: number): Promise<void> {
    const { reporter } = this.#plugin;
    const isLive = same(this.main.release, release);
    if (percent < 100 && (isLive || !this.main.release))
      throw new DeployError(
        'conflict',
        isLive ? `version ${this.main.release?.number} is the live one` : 'no version is live to share with',
      );
    if (percent === 0) {
      if (this.trial?.slot.release?.number === release.number) this.#endTrial();
      return;
    }
    const hasStarted = await (percent === 100 ? this.#makeLive(() => release, release) : this.#try(release, percent));
    if (!hasStarted) throw new DeployError('unfit', reporter.lastError?.message ?? 'it did not start');
    reporter.log.info({ version: release.number }, `it gets ${percent}% of new dialogues`);
  }

  async #makeLive(release: () => Release, hashes: Hashes): Promise<boolean> {
    if (!same(this.main.current?.release, hashes) && !(await this.main.run(release()))) return false;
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
    const { trial, main } = this;
    const [live, tried] = [main.release, trial?.slot.release];
    const isFolders = !live || (!trial && same(this.#folder, live));
    const pin = {
      folder: this.#folder,
      live: live?.number ?? 0,
      trial: tried && { number: tried.number, percent: trial?.percent ?? 0 },
    };
    return this.#plugin.history.setPin(isFolders ? undefined : pin);
  }

  /** Runs what the pin says. If the operator's conf has changed since it was set, the stored code gets the new conf. */
  async #follow({ folder, live, trial }: Pin, build?: Build): Promise<void> {
    const { history, reporter } = this.#plugin;
    const stored = (number: number): Release | undefined => {
      const release = history.find(number);
      if (!release || !build || build.confHash === folder?.confHash) return release;
      const { conf, confHash } = build;
      return { ...release, confHash, open: async () => ({ ...(await release.open()), conf, confHash }) };
    };
    const [first, second] = [stored(live), trial && stored(trial.number)];
    reporter.log.info({ version: live }, 'it is pinned to a stored version, until its code changes');
    if (first && !same(this.main.current?.release, first)) await this.main.run(first);
    if (second) await this.#try(second, trial?.percent ?? 0);
    this.main.stopWaiting();
  }
}
