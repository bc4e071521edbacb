import type { PluginState } from '../../metrics/stats.ts';
import type { Build } from '../../sandbox/bundler/build.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { BUILT_IN } from '../api/versioned-path.ts';
import type { Timer } from '../clock.ts';
import type { Release } from '../deploy/history.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import type { Target } from '../router/inbound.ts';
import { Backoff } from './backoff.ts';
import { Door } from './door.ts';
import type { Failure } from './failure.ts';
import type { Resources } from './resources.ts';
import { Version } from './version.ts';

const NOT_RUNNING: Refusal = { code: 503, reason: 'The SLP is not running', retryAfter: 1 };
const QUARANTINED: Refusal = { code: 503, reason: 'The SLP is quarantined', retryAfter: 60 };

/** A plugin with more to save stays awake, since the host would have to hold it. */
const MAX_SLEEPING_STATE = 64 * 1024;

/** Keeps one release of a plugin running: through reloads, failures and sleep. */
export class Slot implements Target {
  readonly door: Door;
  /** The current version, and those that are starting or draining. */
  readonly versions = new Set<Version>();
  current: Version | undefined;
  /** What it runs, or would start again. */
  release: Release | undefined;
  readonly #plugin: Resources;
  /** Its place in its spread, from 0. */
  readonly #lane: number;
  /** In a slot for a trial: the one whose state it starts from. */
  readonly #parent: Slot | undefined;
  readonly #backoff = new Backoff();
  #candidate: Release | undefined;
  #hasStarted = false;
  /** What is wanted of it. A `broken` release is not worth starting again as things are. */
  #mode: 'running' | 'drowsy' | 'asleep' | 'broken' | 'quarantined' | 'removed' = 'running';
  #savedAsleep: string | null = null;
  #switching: Promise<void> | undefined;
  #restart: Timer | undefined;

  constructor(plugin: Resources, lane: number, parent?: Slot) {
    this.#lane = lane;
    this.#plugin = plugin;
    this.#parent = parent;
    this.door = new Door(plugin, () => this.current ?? (this.#mode === 'quarantined' ? QUARANTINED : NOT_RUNNING));
  }

  get state(): PluginState {
    const mode = this.#mode;
    if (this.current) return 'running';
    if (mode === 'asleep' || mode === 'quarantined' || mode === 'removed') return mode;
    return this.door.isHeld ? 'starting' : 'failed';
  }

  get isSwitching(): boolean {
    return this.#switching !== undefined;
  }

  get handlesCancel(): boolean {
    return this.current?.handlesCancel ?? false;
  }

  refusal(): Refusal | undefined {
    return this.#mode === 'asleep' ? undefined : this.door.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    this.wake();
    return this.door.adopt(dialogue);
  }

  /** Resolves to whether the release has started. If not, the one before it goes on. */
  async run(release: Release): Promise<boolean> {
    if (this.#mode === 'removed' || this.#mode === 'broken') this.#mode = 'running';
    this.#candidate = release;
    this.#backoff.reset();
    this.wake();
    await this.#switch();
    return this.current?.release === release;
  }

  /** There is no release to run, so dialogues need not wait for one. */
  stopWaiting(): void {
    if (this.#mode === 'removed') this.#mode = 'running';
    if (!this.#switching) this.door.open();
  }

  /** Ends a quarantine or a pause, and replaces a version whose settings are out of date. */
  revive(): Promise<void> {
    this.#backoff.reset();
    if (this.#mode === 'quarantined' || this.#mode === 'broken') this.#mode = 'running';
    return this.release || this.#switching ? this.#switch() : Promise.resolve();
  }

  /** Saves its state and gives up its isolate, until it is next needed. */
  sleep(): void {
    if (this.#mode !== 'running' || !this.current) return;
    this.#mode = 'drowsy';
    void this.#switch();
  }

  wake(): void {
    if (this.#mode !== 'asleep' && this.#mode !== 'drowsy') return;
    this.#mode = 'running';
    if (!this.current) this.door.hold();
    void this.#switch();
  }

  /** Resolves when it is as awake as it can be. */
  async awake(): Promise<void> {
    this.wake();
    await this.#switching;
  }

  /** It takes nothing new. The calls in progress go on, and the dialogues that wait go to `heir`. */
  withdraw(heir?: Target): void {
    this.#mode = 'removed';
    this.#restart?.cancel();
    this.current?.retire();
    this.current = this.release = this.#candidate = undefined;
    this.#savedAsleep = null;
    this.#hasStarted = false;
    if (heir) this.door.passAll(heir);
    this.door.open();
  }

  /** Brings what runs into line with what is wanted. Only one switch is ever under way. */
  #switch(): Promise<void> {
    this.#restart?.cancel();
    this.#restart = undefined;
    return (this.#switching ??= Promise.resolve().then(async () => {
      while (!this.#restart) {
        const isDue = this.#mode === 'running' && (this.current?.isOutdated ?? true);
        const release = this.#candidate ?? (isDue ? this.release : undefined);
        if (release) await this.#start(release);
        else if (this.#mode === 'drowsy') await this.#fallAsleep();
        else break;
      }
      this.#switching = undefined;
      this.door.open();
    }));
  }

  async #fallAsleep(): Promise<void> {
    const version = this.current;
    this.door.hold();
    const saved = await version?.save();
    if (this.#mode !== 'drowsy') return;
    this.#mode = 'running';
    if (!saved || 'failure' in saved || !version?.isDispensable) return;
    if ((saved.value?.length ?? 0) > MAX_SLEEPING_STATE) return;
    this.#mode = 'asleep';
    this.#savedAsleep = saved.value;
    this.#backoff.reset();
    version.dispose();
    this.#plugin.reporter.log.info('asleep until it is needed');
  }

  async #start(release: Release): Promise<void> {
    const { reporter, history } = this.#plugin;
    const isNew = release === this.#candidate;
    const isRestart = !isNew && !this.#backoff.isClear;
    const startedAt = performance.now();
    if (!this.current) this.door.hold();
    const { version, failure, isTransient } = await this.#bringUp(release);
    if (this.#mode === 'removed') return version?.dispose();
    // A build that lost its runner has not had its try.
    if (this.#candidate === release && (!failure || failure.kind)) this.#candidate = undefined;
    if (failure) {
      version?.dispose(failure);
      return this.#failedToStart(release, failure, isNew, isTransient);
    }
    this.current?.retire();
    this.current = version;
    this.release = release;
    this.#hasStarted = true;
    if (!this.#parent) Object.assign(this.#plugin, { roles: version?.roles, loadedAt: new Date() });
    this.#savedAsleep = null;
    this.#mode = 'running';
    history.keep(release);
    const isLoad = isNew && this.#lane === 0;
    if (isLoad && version?.roles.includes('api') && BUILT_IN.includes(this.#plugin.name))
      reporter.log.warn(`/${this.#plugin.name} is built in, so its API needs another name, which /apim can give it`);
    if (isLoad) reporter.lastError = undefined;
    if (isLoad) reporter.attempted('ok');
    else if (isRestart) reporter.stats.restarts++;
    const fields = { version: release.number, ms: Math.round(performance.now() - startedAt) };
    reporter.log.info(fields, isLoad ? 'loaded' : isRestart ? 'restarted' : 'started');
    this.door.open();
  }

  #failedToStart(release: Release, failure: Failure, isNew: boolean, isTransient = false): void {
    const { reporter } = this.#plugin;
    // The operator's settings must hold, even if the plugin cannot start with them.
    if (!isNew && this.current) {
      this.current.retire();
      this.current = undefined;
    }
    reporter.failure('cannot load', failure, release.number, this.current?.release.number);
    if (!isNew || !failure.kind) return this.#planRestart(failure);
    reporter.attempted('failed');
    if (this.#hasStarted || release.origin === 'upload' || this.#parent) return;
    this.release = release;
    if (isTransient) this.#planRestart(failure, true);
    else this.#mode = 'broken';
  }

  /** From the old version's `saveCtx` to the new one's `newSlpCtx` new dialogues wait, so neither misses one's effect. */
  async #bringUp(release: Release): Promise<{ version?: Version; failure?: Failure; isTransient?: boolean }> {
    let build: Build;
    try {
      build = await this.#plugin.history.open(release);
    } catch (error) {
      return { failure: { kind: 'build', message: `its stored build cannot be read: ${(error as Error).message}` } };
    }
    if (this.#mode === 'removed') return {};
    const version = this.#createVersion(release, build);
    const loaded = await version.load(build);
    if ('failure' in loaded) return { version, failure: loaded.failure };
    this.door.hold();
    const old = this.current ?? this.#parent?.current;
    const saved = (await old?.save()) ?? { value: this.#savedAsleep };
    if ('failure' in saved && old && !old.isGone) {
      const what = 'the new version starts without saved state, as saveCtx failed';
      this.#plugin.reporter.failure(what, saved.failure, old.release.number);
    }
    const started = await version.start('value' in saved ? saved.value : null);
    // What it awaited, such as a fetch, may go better another time.
    return { version, failure: 'failure' in started ? started.failure : version.failure, isTransient: true };
  }

  #createVersion(release: Release, build: Build): Version {
    const { placement } = this.#plugin.context;
    const version = new Version(this.#plugin, release, build, {
      runner: this.#parent ? placement.apart(this.#plugin.tenant, 'trial') : placement.runner(this.#plugin),
      lane: this.#lane,
      predecessor: this.current,
      turned: () => this.door.admit(),
      ended: (failure) => this.#versionEnded(version, failure),
    });
    this.versions.add(version);
    return version;
  }

  #versionEnded(version: Version, failure: Failure | undefined): void {
    const { context, reporter } = this.#plugin;
    const wasCurrent = version === this.current;
    this.versions.delete(version);
    if (wasCurrent) this.current = undefined;
    if (wasCurrent || version.wasRetired) {
      if (failure) reporter.failure('stopped', failure, version.release.number);
      else reporter.log.debug({ version: version.release.number }, 'unloaded');
    }
    if (failure?.tookRunner && !this.#parent) context.placement.isolate(this.#plugin);
    if (failure && wasCurrent) this.#planRestart(failure);
  }

  #planRestart(failure: Failure, mustPause = false): void {
    if (this.#mode === 'removed' || this.#restart) return;
    const { context, reporter, limits } = this.#plugin;
    const ms = this.#backoff.next(context.clock.now(), failure.kind !== undefined, mustPause);
    if (this.#backoff.ownFailures >= limits.failures) {
      this.#mode = 'quarantined';
      this.#savedAsleep = null;
      const message = `it has failed ${limits.failures} times in a row (limits.failures), and gets no dialogue until it changes or is released`;
      reporter.failure('quarantined', { kind: undefined, message, limit: 'failures' }, this.release?.number);
    } else if (ms > 0) {
      reporter.log.warn(`starting again in ${ms} ms`);
      this.#restart = context.clock.after(ms, () => void this.#switch());
    } else {
      if (!this.current) this.door.hold();
      void this.#switch();
    }
    this.door.admit();
  }
}
