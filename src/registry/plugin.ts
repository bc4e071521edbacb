import type { PluginReading } from '../../metrics/stats.ts';
import type { Build, BuildFailure } from '../../sandbox/bundler/build.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Timer } from '../clock.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import type { Target } from '../router/inbound.ts';
import { Lobby } from '../router/lobby.ts';
import { Backoff } from './backoff.ts';
import type { PluginContext } from './context.ts';
import { withPlace, type Failure } from './failure.ts';
import { Reporter } from './reporter.ts';
import type { Tenant } from './tenant.ts';
import { Version } from './version.ts';

/** One plugin over time: the version that takes its new dialogues, those that are draining, and what comes next. */
export class Plugin implements Target {
  readonly tenant: Tenant;
  readonly name: string;
  readonly #context: PluginContext;
  readonly #reporter: Reporter;
  readonly #versions = new Set<Version>();
  readonly #lobby = new Lobby();
  readonly #backoff = new Backoff();
  #current: Version | undefined;
  /** The last build that started, and a newer one that has yet to be tried. */
  #proven: Build | undefined;
  #candidate: Build | undefined;
  /** The hash or the error of the last build, so that a change that changes nothing is ignored. */
  #lastSeen: string | undefined;
  /** While set, new dialogues wait in the lobby. At first they wait for the first build. */
  #isHolding = true;
  #isRemoved = false;
  #switching: Promise<void> | undefined;
  #restart: Timer | undefined;
  #lastNumber = 0;
  #hasBeenTried = false;

  constructor(context: PluginContext, tenant: Tenant, name: string) {
    this.#context = context;
    this.tenant = tenant;
    this.name = name;
    this.#reporter = new Reporter(context.log, context.clock, tenant, name);
  }

  /** The dialogues that its versions own or that wait for one. */
  get dialogues(): number {
    return this.#sum(({ bindings }) => bindings.size) + this.#lobby.size;
  }

  /** Removed, and with nothing left to drain. */
  get isOver(): boolean {
    return this.#isRemoved && this.#versions.size === 0;
  }

  reading(): PluginReading {
    return {
      tenant: this.tenant.name,
      slp: this.name,
      stats: this.#reporter.stats,
      isUp: this.#current !== undefined,
      versions: this.#versions.size,
      tasks: this.#sum(({ tasks }) => tasks),
      heapBytes: this.#sum(({ sandbox }) => sandbox.heapBytes),
      queuedEvents: this.#sum(({ sandbox }) => sandbox.queued) + this.#lobby.size,
    };
  }

  refusal(): Refusal | undefined {
    if (this.#isHolding)
      return this.#lobby.size >= this.tenant.settings.limits.queuedEvents
        ? this.#reporter.overloaded('queuedEvents')
        : undefined;
    return this.#current ? this.#current.refusal() : { code: 503, reason: 'The SLP is not running', retryAfter: 1 };
  }

  adopt(dialogue: Dialogue): Owner {
    return (this.#isHolding || !this.#current ? this.#lobby : this.#current).adopt(dialogue);
  }

  /** Takes the result of building its files. Resolves when the build is live, or has failed. */
  async offer(result: Build | BuildFailure): Promise<void> {
    const seen = 'error' in result ? result.error : result.hash;
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    this.#isRemoved = false;
    if ('error' in result) {
      this.#report({ kind: 'build', message: result.error, limit: result.limit }, 'cannot build');
      this.#noteAttempt('failed');
      if (!this.#switching) this.#stopHolding();
    } else if (result.hash === this.#current?.build.hash && !this.#switching) {
      this.#candidate = undefined;
      this.#reporter.log.info(`its files are again those of version ${this.#current.number}, which goes on running`);
    } else {
      this.#candidate = result;
      this.#backoff.reset();
      await this.#switch();
    }
  }

  /** Its folder is gone. The calls in progress go on. */
  remove(): void {
    this.#reporter.log.info('removed');
    this.#withdraw();
    this.#current?.retire();
    this.#current = undefined;
  }

  /** Ends its dialogues now. */
  dispose(): void {
    this.#withdraw();
    for (const version of this.#versions) version.dispose();
  }

  #withdraw(): void {
    this.#isRemoved = true;
    this.#restart?.cancel();
    this.#proven = this.#candidate = this.#lastSeen = undefined;
    this.#stopHolding();
  }

  /** Starts the candidate; or, with nothing running, the proven build. Only one switch is ever under way. */
  #switch(): Promise<void> {
    this.#restart?.cancel();
    this.#restart = undefined;
    return (this.#switching ??= Promise.resolve().then(async () => {
      for (let build; !this.#restart && (build = this.#candidate ?? (this.#current ? undefined : this.#proven));) {
        await this.#tryBuild(build);
      }
      this.#switching = undefined;
      this.#stopHolding();
    }));
  }

  async #tryBuild(build: Build): Promise<void> {
    const isNew = build === this.#candidate;
    const startedAt = performance.now();
    this.#isHolding ||= !this.#current;
    const version = this.#createVersion(build);
    const failure = await this.#bringUp(version);
    if (this.#isRemoved) return version.dispose();
    // A build that lost its runner has not had its try.
    if (this.#candidate === build && (!failure || failure.kind)) this.#candidate = undefined;
    if (failure) {
      version.dispose(failure);
      this.#report(failure, 'cannot load', version);
      if (isNew && failure.kind) this.#noteAttempt('failed');
      if (!isNew || !failure.kind) this.#planRestart(failure);
      return;
    }
    this.#current?.retire();
    this.#current = version;
    this.#proven = build;
    if (isNew) this.#noteAttempt('ok');
    else this.#reporter.stats.restarts++;
    this.#reporter.log.info(
      { version: version.number, ms: Math.round(performance.now() - startedAt) },
      isNew ? 'loaded' : 'restarted',
    );
    this.#stopHolding();
  }

  /** From the old version's `saveCtx` to the new one's `newSlpCtx` new dialogues wait, so neither misses one's effect. */
  async #bringUp(version: Version): Promise<Failure | undefined> {
    const loaded = await version.load();
    if ('failure' in loaded) return loaded.failure;
    this.#isHolding = true;
    const old = this.#current;
    const saved = (await old?.save()) ?? { value: null };
    if ('failure' in saved && !old?.isGone)
      this.#report(saved.failure, 'the new version starts without saved state, as saveCtx failed', old);
    const started = await version.start('value' in saved ? saved.value : null);
    return 'failure' in started ? started.failure : version.failure;
  }

  #createVersion(build: Build): Version {
    const { supervisor, config } = this.#context;
    const version = new Version({
      context: this.#context,
      tenant: this.tenant,
      slp: this.name,
      reporter: this.#reporter,
      number: ++this.#lastNumber,
      build,
      runner: supervisor.runner(this.tenant.name, config.current.runner),
      predecessor: this.#current,
      ended: (gone, failure) => this.#versionEnded(gone, failure),
    });
    this.#versions.add(version);
    return version;
  }

  #versionEnded(version: Version, failure: Failure | undefined): void {
    this.#versions.delete(version);
    const wasCurrent = version === this.#current;
    if (wasCurrent) this.#current = undefined;
    if (!wasCurrent && !version.wasRetired) return;
    if (failure) this.#report(failure, 'stopped', version);
    else this.#reporter.log.debug({ version: version.number }, 'unloaded');
    if (failure && wasCurrent) this.#planRestart(failure);
  }

  #planRestart(failure: Failure): void {
    if (this.#isRemoved || this.#restart) return;
    const { clock } = this.#context;
    const ms = this.#backoff.next(clock.now(), failure.kind !== undefined);
    if (ms > 0) {
      this.#reporter.log.warn(`starting again in ${ms} ms`);
      this.#restart = clock.after(ms, () => void this.#switch());
    } else {
      this.#isHolding ||= !this.#current;
      void this.#switch();
    }
  }

  #stopHolding(): void {
    this.#isHolding = false;
    this.#lobby.empty(this.#current);
  }

  #noteAttempt(result: 'ok' | 'failed'): void {
    if (this.#hasBeenTried) this.#reporter.stats.reloads.add(result);
    this.#hasBeenTried = true;
  }

  #report({ kind, message, limit, stack, task, dialogue }: Failure, what: string, version?: Version): void {
    const { stats, log } = this.#reporter;
    const stays =
      this.#current && this.#current !== version && !version?.wasRetired
        ? `; version ${this.#current.number} stays`
        : '';
    if (kind) stats.errors.add(kind);
    if (limit) stats.limitHits.add(limit);
    log.error(
      { version: version?.number, task, dialogue, limit, stack },
      `${what}: ${withPlace(message, stack)}${stays}`,
    );
  }

  #sum(read: (version: Version) => number): number {
    return this.#versions.values().reduce((total, version) => total + read(version), 0);
  }
}
