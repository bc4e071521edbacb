import type { PluginState } from '../../../metrics/stats.ts';
import type { Build } from '../../../sandbox/bundler/build.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import { describeError, isTransient } from '../../../sandbox/platform/system-error.ts';
import type { Timer } from '../../base/clock.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Owner } from '../../dialogue/interfaces.ts';
import { BUILT_IN, type Target } from '../../routing/target.ts';
import { AdmissionController } from '../admission/admission-controller.ts';
import { PluginInstance } from '../instance/plugin-instance.ts';
import type { Failure } from '../scope/failure.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import type { Version } from '../versions/history.ts';
import { Backoff } from './backoff.ts';

const NOT_RUNNING: Refusal = { code: 503, reason: 'The SLP is not running', retryAfter: 1 };
const QUARANTINED: Refusal = { code: 503, reason: 'The SLP is quarantined', retryAfter: 60 };

/** A plugin with more to save stays awake, since the host would have to hold it. */
const MAX_SLEEPING_STATE = 64 * 1024;

/** Keeps one instance of a plugin running, through reloads, failures and sleep. */
export class InstanceSupervisor implements Target {
  readonly admission: AdmissionController;
  /** The current instance, and those that are starting or draining. */
  readonly instances = new Set<PluginInstance>();
  current: PluginInstance | undefined;
  /** The version that it runs, or would start again. */
  version: Version | undefined;
  /** Whether any version has started in it. */
  hasStarted = false;
  readonly #scope: PluginScope;
  /** Its place in its shard group, from 0. */
  readonly #shard: number;
  /** In a trial: the live supervisor, whose saved state the trial starts from. */
  readonly #parent: InstanceSupervisor | undefined;
  readonly #backoff = new Backoff();
  #candidate: Version | undefined;
  /** What is wanted of it. `broken` means that its version is not started again until something changes. */
  #mode: 'running' | 'drowsy' | 'asleep' | 'broken' | 'quarantined' | 'removed' = 'running';
  #savedAsleep: string | null = null;
  #switching: Promise<void> | undefined;
  #restart: Timer | undefined;

  constructor(scope: PluginScope, shard: number, parent?: InstanceSupervisor) {
    this.#shard = shard;
    this.#scope = scope;
    this.#parent = parent;
    this.admission = new AdmissionController(
      scope,
      () => this.current ?? (this.#mode === 'quarantined' ? QUARANTINED : NOT_RUNNING),
    );
  }

  get state(): PluginState {
    const mode = this.#mode;
    if (this.current) return 'running';
    if (mode === 'asleep' || mode === 'quarantined' || mode === 'removed') return mode;
    return this.admission.isHeld ? 'starting' : 'failed';
  }

  get isSwitching(): boolean {
    return this.#switching !== undefined;
  }

  get handlesCancel(): boolean {
    return this.current?.handlesCancel ?? false;
  }

  refusal(): Refusal | undefined {
    return this.#mode === 'asleep' ? undefined : this.admission.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    this.wake();
    return this.admission.adopt(dialogue);
  }

  /** Resolves to whether the version has started. If not, the one before it goes on. */
  async run(version: Version): Promise<boolean> {
    if (this.#mode === 'removed' || this.#mode === 'broken') this.#mode = 'running';
    this.#candidate = version;
    this.#backoff.reset();
    this.wake();
    await this.#switch();
    return this.current?.version === version;
  }

  /** There is no version to run, so dialogues need not wait for one. */
  stopWaiting(): void {
    if (this.#mode === 'removed') this.#mode = 'running';
    if (!this.#switching) this.admission.open();
  }

  /** Ends a quarantine or a pause, and replaces an instance whose settings are out of date. */
  revive(): Promise<void> {
    this.#backoff.reset();
    if (this.#mode === 'quarantined' || this.#mode === 'broken') this.#mode = 'running';
    return this.version || this.#switching ? this.#switch() : Promise.resolve();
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
    if (!this.current) this.admission.hold();
    void this.#switch();
  }

  /** Wakes it, and resolves when its instance has started or failed. */
  async awake(): Promise<void> {
    this.wake();
    await this.#switching;
  }

  /** It takes nothing new. The calls in progress go on, and the dialogues that wait go to `heir`. */
  withdraw(heir?: Target): void {
    this.#mode = 'removed';
    this.#restart?.cancel();
    this.current?.retire();
    this.current = this.version = this.#candidate = undefined;
    this.#savedAsleep = null;
    this.hasStarted = false;
    if (heir) this.admission.passAll(heir);
    this.admission.open();
  }

  /** Brings what runs into line with what is wanted. Only one switch is ever under way. */
  #switch(): Promise<void> {
    this.#restart?.cancel();
    this.#restart = undefined;
    return (this.#switching ??= Promise.resolve().then(async () => {
      while (!this.#restart) {
        const isDue = this.#mode === 'running' && (this.current?.isOutdated ?? true);
        const version = this.#candidate ?? (isDue ? this.version : undefined);
        if (version) await this.#start(version);
        else if (this.#mode === 'drowsy') await this.#fallAsleep();
        else break;
      }
      this.#switching = undefined;
      this.admission.open();
    }));
  }

  async #fallAsleep(): Promise<void> {
    const instance = this.current;
    this.admission.hold();
    const saved = await instance?.save();
    if (this.#mode !== 'drowsy') return;
    this.#mode = 'running';
    if (!saved || 'failure' in saved || !instance?.isDispensable) return;
    if ((saved.value?.length ?? 0) > MAX_SLEEPING_STATE) return;
    this.#mode = 'asleep';
    this.#savedAsleep = saved.value;
    this.#backoff.reset();
    instance.dispose();
    this.#scope.reporter.log.info('asleep until it is needed');
  }

  async #start(version: Version): Promise<void> {
    const { reporter, history } = this.#scope;
    const isNew = version === this.#candidate;
    const isRestart = !isNew && !this.#backoff.isClear;
    const startedAt = performance.now();
    if (!this.current) this.admission.hold();
    const { instance, failure, mayPass } = await this.#bringUp(version);
    if (this.#mode === 'removed') return instance?.dispose();
    // A version whose runner was lost during the start has not failed, and stays the candidate.
    if (this.#candidate === version && (!failure || failure.kind)) this.#candidate = undefined;
    if (failure) {
      instance?.dispose(failure);
      return this.#failedToStart(version, failure, isNew, mayPass);
    }
    this.current?.retire();
    this.current = instance;
    this.version = version;
    this.hasStarted = true;
    this.#backoff.started(this.#scope.context.clock.now());
    if (!this.#parent) Object.assign(this.#scope, { roles: instance?.roles, loadedAt: new Date() });
    this.#savedAsleep = null;
    this.#mode = 'running';
    history.keep(version, !this.#parent && this.#shard === 0);
    const isLoad = isNew && this.#shard === 0;
    if (isLoad && instance?.roles.includes('api') && BUILT_IN.includes(this.#scope.name))
      reporter.log.warn(`/${this.#scope.name} is built in, so its API needs another name, which /apim can give it`);
    if (isLoad) reporter.lastError = undefined;
    if (isLoad) reporter.attempted('ok');
    else if (isRestart) reporter.stats.restarts++;
    const fields = { version: version.number, ms: Math.round(performance.now() - startedAt) };
    reporter.log.info(fields, isLoad ? 'loaded' : isRestart ? 'restarted' : 'started');
    this.#scope.calls.offer();
    this.admission.open();
  }

  #failedToStart(version: Version, failure: Failure, isNew: boolean, mayPass = false): void {
    const { reporter } = this.#scope;
    // The operator's settings must hold, even if the plugin cannot start with them.
    if (!isNew && this.current) {
      this.current.retire();
      this.current = undefined;
    }
    reporter.failure('cannot load', failure, version.number, this.current?.version.number);
    if (!isNew || !failure.kind) return this.#planRestart(failure);
    reporter.attempted('failed');
    if (this.hasStarted || version.origin === 'upload' || this.#parent) return;
    this.version = version;
    if (mayPass) this.#planRestart(failure, true);
    else this.#mode = 'broken';
  }

  /** New dialogues wait from the old instance's `saveCtx` to the new one's `newSlpCtx`, so that the state misses none. */
  async #bringUp(version: Version): Promise<{ instance?: PluginInstance; failure?: Failure; mayPass?: boolean }> {
    let build: Build;
    try {
      build = await this.#scope.history.open(version);
    } catch (error) {
      const message = `its stored build cannot be read: ${describeError(error)}`;
      return { failure: { kind: isTransient(error) ? undefined : 'build', message } };
    }
    if (this.#mode === 'removed') return {};
    const instance = this.#createInstance(version, build);
    const loaded = await instance.load(build);
    if ('failure' in loaded) return { instance, failure: loaded.failure };
    this.admission.hold();
    const old = this.current ?? this.#parent?.current;
    const saved = (await old?.save()) ?? { value: this.#savedAsleep };
    if ('failure' in saved && old && !old.isGone) {
      const what = 'the new version starts without saved state, as saveCtx failed';
      this.#scope.reporter.failure(what, saved.failure, old.version.number);
    }
    const started = await instance.start('value' in saved ? saved.value : null);
    // A start can await something outside, such as a fetch, which may succeed at the next try.
    return { instance, failure: 'failure' in started ? started.failure : instance.failure, mayPass: true };
  }

  #createInstance(version: Version, build: Build): PluginInstance {
    const { placement } = this.#scope.context;
    const instance = new PluginInstance(this.#scope, version, build, {
      runner: this.#parent ? placement.apart(this.#scope.tenant, 'trial') : placement.runner(this.#scope),
      shard: this.#shard,
      predecessor: this.current,
      turned: () => this.admission.admit(),
      ended: (failure) => this.#instanceEnded(instance, failure),
    });
    this.instances.add(instance);
    return instance;
  }

  #instanceEnded(instance: PluginInstance, failure: Failure | undefined): void {
    const { context, reporter } = this.#scope;
    const wasCurrent = instance === this.current;
    this.instances.delete(instance);
    if (wasCurrent) this.current = undefined;
    if (wasCurrent || instance.wasRetired) {
      if (failure) reporter.failure('stopped', failure, instance.version.number);
      else reporter.log.debug({ version: instance.version.number }, 'unloaded');
    }
    if (failure?.tookRunner && !this.#parent) context.placement.isolate(this.#scope);
    if (failure && wasCurrent) this.#planRestart(failure);
  }

  #planRestart(failure: Failure, mustPause = false): void {
    if (this.#mode === 'removed' || this.#restart) return;
    const { context, reporter, limits } = this.#scope;
    const ms = this.#backoff.next(context.clock.now(), failure.kind !== undefined, mustPause);
    if (this.#backoff.ownFailures >= limits.failures) {
      this.#mode = 'quarantined';
      this.#savedAsleep = null;
      const message = `it has failed ${limits.failures} times in a row (limits.failures), and gets no dialogue until it changes or is released`;
      reporter.failure('quarantined', { kind: undefined, message, limit: 'failures' }, this.version?.number);
    } else if (ms > 0) {
      reporter.log.warn(`starting again in ${ms} ms`);
      this.#restart = context.clock.after(ms, () => void this.#switch());
    } else {
      if (!this.current) this.admission.hold();
      void this.#switch();
    }
    this.admission.admit();
  }
}
