import { isDeepStrictEqual } from 'node:util';
import type { PluginReading, PluginState } from '../../metrics/stats.ts';
import type { Build, BuildFailure } from '../../sandbox/bundler/build.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Timer } from '../clock.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import type { Target } from '../router/inbound.ts';
import { fixedSettings } from '../tenants/settings.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { Backoff } from './backoff.ts';
import type { PluginContext } from './context.ts';
import { Door } from './door.ts';
import type { Failure } from './failure.ts';
import { Resources } from './resources.ts';
import { Version } from './version.ts';

const NOT_RUNNING: Refusal = { code: 503, reason: 'The SLP is not running', retryAfter: 1 };
const QUARANTINED: Refusal = { code: 503, reason: 'The SLP is quarantined', retryAfter: 60 };

/** One plugin over time: the version that takes its new dialogues, those that are draining, and what comes next. */
export class Plugin implements Target {
  readonly tenant: Tenant;
  readonly name: string;
  readonly resources: Resources;
  readonly #door: Door;
  readonly #versions = new Set<Version>();
  readonly #backoff = new Backoff();
  #current: Version | undefined;
  /** The last build that started, and a newer one that has yet to be tried. */
  #proven: Build | undefined;
  #candidate: Build | undefined;
  /** The hash or the error of the last build, so that a change that changes nothing is ignored. */
  #lastSeen: string | undefined;
  /** What is wanted of it. */
  #mode: 'running' | 'drowsy' | 'asleep' | 'quarantined' | 'removed' = 'running';
  /** What it saved as it fell asleep, until a version has started from that. */
  #savedAsleep: string | null = null;
  #switching: Promise<void> | undefined;
  #restart: Timer | undefined;
  #lastNumber = 0;
  #hasBeenTried = false;

  constructor(context: PluginContext, tenant: Tenant, name: string) {
    this.tenant = tenant;
    this.name = name;
    this.resources = new Resources(context, tenant, name);
    this.#door = new Door(this.resources, () => this.#current ?? this.#absence);
  }

  /** The dialogues that its versions own or that wait for one. */
  get dialogues(): number {
    return this.#sum(({ bindings }) => bindings.size) + this.#door.waiting;
  }

  /** Removed, and with nothing left to drain. */
  get isOver(): boolean {
    return this.#mode === 'removed' && this.#versions.size === 0;
  }

  /** Whether stopping it would lose nothing, and it has not been needed for this long. */
  isIdleFor(ms: number): boolean {
    return (
      !this.#switching && this.#versions.values().every(({ isDispensable, idleMs }) => isDispensable && idleMs >= ms)
    );
  }

  reading(): PluginReading {
    const { reporter, metrics } = this.resources;
    return {
      tenant: this.tenant.name,
      slp: this.name,
      stats: reporter.stats,
      state: this.#state,
      versions: this.#versions.size,
      tasks: this.#sum(({ tasks }) => tasks),
      heapBytes: this.#sum(({ sandbox }) => sandbox.heapBytes),
      queuedEvents: this.#sum(({ sandbox }) => sandbox.queued) + this.#door.waiting,
      ownMetrics: () => metrics.all,
    };
  }

  refusal(): Refusal | undefined {
    return this.#mode === 'asleep' ? undefined : this.#door.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    this.#wake();
    return this.#door.adopt(dialogue);
  }

  /** Takes the result of building its files. Resolves when the build is live, or has failed. */
  async offer(result: Build | BuildFailure): Promise<void> {
    const seen = 'error' in result ? result.error : result.hash;
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    if (this.#mode === 'removed') this.#mode = 'running';
    if ('error' in result) {
      this.#report('cannot build', { kind: 'build', message: result.error, limit: result.limit });
      this.#noteAttempt('failed');
      if (!this.#switching) this.#door.open();
    } else if (result.hash === this.#current?.hash && !this.#switching) {
      this.#candidate = undefined;
      this.resources.reporter.log.info(
        `its files are again those of version ${this.#current.number}, which goes on running`,
      );
    } else {
      await this.#try(result);
    }
  }

  /** Takes up its tenant's new settings. Returns whether they differ, in which case a failed build may now succeed. */
  reconfigure(): boolean {
    const { resources } = this;
    const [before, after] = [resources.settings, this.tenant.settingsOf(this.name)];
    for (const version of this.#versions) version.tell(['debug', resources.reporter.log.isLevelEnabled('debug')]);
    if (isDeepStrictEqual(before, after)) return false;
    resources.settings = after;
    if (this.#lastSeen !== this.#proven?.hash) this.#lastSeen = undefined;
    const isOutdated = !isDeepStrictEqual(fixedSettings(before), fixedSettings(after));
    const build = this.#candidate ?? this.#proven;
    // A copy, so that it counts as a new candidate even if that build is being tried just now.
    if (build && (this.#mode === 'quarantined' || (isOutdated && this.#mode !== 'asleep')))
      void this.#try({ ...build });
    return true;
  }

  /** Ends its quarantine, and lets it share a runner again from its next start. */
  async release(): Promise<void> {
    this.resources.context.placement.pardon(this.resources);
    this.#backoff.reset();
    if (this.#mode === 'quarantined') this.#mode = 'running';
    this.resources.reporter.log.info('released by the operator');
    await this.#switch();
  }

  /** Saves its state and gives up its isolate, until it is next needed. */
  sleep(): void {
    if (this.#mode !== 'running' || !this.#current) return;
    this.#mode = 'drowsy';
    void this.#switch();
  }

  /** Its folder is gone. The calls in progress go on. */
  remove(): void {
    this.resources.reporter.log.info('removed');
    this.#current?.retire();
    this.#withdraw();
  }

  /** Ends its dialogues now. */
  dispose(): void {
    this.#withdraw();
    for (const version of this.#versions) version.dispose();
  }

  get #state(): PluginState {
    if (this.#current) return 'running';
    if (this.#mode === 'running' || this.#mode === 'drowsy')
      return this.#switching || !this.#hasBeenTried ? 'starting' : 'failed';
    return this.#mode;
  }

  get #absence(): Refusal {
    return this.#mode === 'quarantined' ? QUARANTINED : NOT_RUNNING;
  }

  #withdraw(): void {
    this.#mode = 'removed';
    this.#restart?.cancel();
    this.#current = this.#proven = this.#candidate = this.#lastSeen = undefined;
    this.#savedAsleep = null;
    this.#door.open();
  }

  #wake(): void {
    if (this.#mode !== 'asleep' && this.#mode !== 'drowsy') return;
    this.#mode = 'running';
    if (!this.#current) this.#door.hold();
    void this.#switch();
  }

  #try(build: Build): Promise<void> {
    this.#candidate = build;
    this.#backoff.reset();
    this.#wake();
    return this.#switch();
  }

  /** Brings what runs into line with what is wanted. Only one switch is ever under way. */
  #switch(): Promise<void> {
    this.#restart?.cancel();
    this.#restart = undefined;
    return (this.#switching ??= Promise.resolve().then(async () => {
      while (!this.#restart) {
        const build = this.#candidate ?? (this.#mode === 'running' && !this.#current ? this.#proven : undefined);
        if (build) await this.#start(build);
        else if (this.#mode === 'drowsy') await this.#fallAsleep();
        else break;
      }
      this.#switching = undefined;
      this.#door.open();
    }));
  }

  async #fallAsleep(): Promise<void> {
    const version = this.#current;
    this.#door.hold();
    const saved = await version?.save();
    if (this.#mode !== 'drowsy') return;
    this.#mode = 'running';
    if (!saved || 'failure' in saved || !version?.isDispensable) return;
    this.#mode = 'asleep';
    this.#savedAsleep = saved.value;
    this.#backoff.reset();
    version.dispose();
    this.resources.reporter.log.info('asleep until it is needed');
  }

  async #start(build: Build): Promise<void> {
    const { reporter } = this.resources;
    const isNew = build === this.#candidate;
    const isRestart = !isNew && !this.#backoff.isClear;
    const startedAt = performance.now();
    if (!this.#current) this.#door.hold();
    const version = this.#createVersion(build);
    const failure = await this.#bringUp(version, build);
    if (this.#mode === 'removed') return version.dispose();
    // A build that lost its runner has not had its try.
    if (this.#candidate === build && (!failure || failure.kind)) this.#candidate = undefined;
    if (failure) {
      version.dispose(failure);
      this.#report('cannot load', failure, version);
      if (isNew && failure.kind) this.#noteAttempt('failed');
      if (!isNew || !failure.kind) this.#planRestart(failure);
      return;
    }
    this.#current?.retire();
    this.#current = version;
    this.#proven = build;
    this.#savedAsleep = null;
    this.#mode = 'running';
    if (isNew) this.#noteAttempt('ok');
    else if (isRestart) reporter.stats.restarts++;
    const fields = { version: version.number, ms: Math.round(performance.now() - startedAt) };
    reporter.log.info(fields, isNew ? 'loaded' : isRestart ? 'restarted' : 'started');
    this.#door.open();
  }

  /** From the old version's `saveCtx` to the new one's `newSlpCtx` new dialogues wait, so neither misses one's effect. */
  async #bringUp(version: Version, build: Build): Promise<Failure | undefined> {
    const loaded = await version.load(build);
    if ('failure' in loaded) return loaded.failure;
    this.#door.hold();
    const old = this.#current;
    const saved = (await old?.save()) ?? { value: this.#savedAsleep };
    if ('failure' in saved && !old?.isGone)
      this.#report('the new version starts without saved state, as saveCtx failed', saved.failure, old);
    const started = await version.start('value' in saved ? saved.value : null);
    return 'failure' in started ? started.failure : version.failure;
  }

  #createVersion(build: Build): Version {
    const events = {
      turned: () => this.#door.admit(),
      ended: (gone: Version, failure?: Failure) => this.#versionEnded(gone, failure),
    };
    const version = new Version(this.resources, ++this.#lastNumber, build, events, this.#current);
    this.#versions.add(version);
    return version;
  }

  #versionEnded(version: Version, failure: Failure | undefined): void {
    const { context, reporter } = this.resources;
    const wasCurrent = version === this.#current;
    this.#versions.delete(version);
    if (wasCurrent) this.#current = undefined;
    if (wasCurrent || version.wasRetired) {
      if (failure) this.#report('stopped', failure, version);
      else reporter.log.debug({ version: version.number }, 'unloaded');
    }
    if (failure?.tookRunner) context.placement.isolate(this.resources);
    if (failure && wasCurrent) this.#planRestart(failure);
  }

  #planRestart(failure: Failure): void {
    if (this.#mode === 'removed' || this.#restart) return;
    const { context, reporter, limits } = this.resources;
    const ms = this.#backoff.next(context.clock.now(), failure.kind !== undefined);
    if (this.#backoff.ownFailures >= limits.failures) {
      this.#mode = 'quarantined';
      this.#savedAsleep = null;
      const message = `it has failed ${limits.failures} times in a row (limits.failures)`;
      const outcome = ', and gets no dialogue until it changes or is released';
      reporter.failure('quarantined', { kind: undefined, message, limit: 'failures' }, undefined, outcome);
    } else if (ms > 0) {
      reporter.log.warn(`starting again in ${ms} ms`);
      this.#restart = context.clock.after(ms, () => void this.#switch());
    } else {
      if (!this.#current) this.#door.hold();
      void this.#switch();
    }
    this.#door.admit();
  }

  #noteAttempt(result: 'ok' | 'failed'): void {
    if (this.#hasBeenTried) this.resources.reporter.stats.reloads.add(result);
    this.#hasBeenTried = true;
  }

  #report(what: string, failure: Failure, version?: Version): void {
    const stays = this.#current && this.#current !== version && !version?.wasRetired ? this.#current : undefined;
    this.resources.reporter.failure(what, failure, version?.number, stays && `; version ${stays.number} stays`);
  }

  #sum(read: (version: Version) => number): number {
    return this.#versions.values().reduce((total, version) => total + read(version), 0);
  }
}
