import type { Call } from '../calls/call.ts';
import type { Outgoing } from '../calls/relay.ts';
import type { Task } from '../rtclib/index.ts';
import { CannotStart, type BaseState, type Feature, type FeatureContext, type Trigger } from './feature.ts';
import type { ExecutionPoint } from './points.ts';
import type { FeatureFacts, RunStep } from './scripts.ts';
import type { Session } from './session.ts';
import type { Shape, Values } from './settings.ts';

const DEFAULT_TIMEOUT_MS = 10_000;

const isPromise = (value: unknown): value is PromiseLike<unknown> =>
  typeof value === 'object' && value !== null && 'then' in value;

/** One run of one feature. */
export class Run implements FeatureContext<Values<Shape>, object, string> {
  readonly task: Task;
  readonly call: Call;
  readonly session: BaseState;
  readonly parameters: RunStep['parameters'];
  readonly point: ExecutionPoint;
  readonly trigger: Trigger;
  readonly facts: FeatureFacts = {};
  settings: Values<Shape> = {};
  readonly #owner: Session;
  readonly #step: RunStep;
  #abort: AbortController | undefined;
  /** Set while the session waits for this run to finish. */
  #stopWaiting: (() => void) | undefined;

  constructor(owner: Session, step: RunStep, point: ExecutionPoint, trigger: Trigger) {
    this.#owner = owner;
    this.#step = step;
    this.task = owner.task;
    this.call = owner.call;
    this.session = owner.state;
    this.parameters = step.parameters;
    this.point = point;
    this.trigger = trigger;
  }

  get outgoing(): readonly Outgoing[] {
    return this.#owner.outgoing;
  }

  get signal(): AbortSignal {
    return (this.#abort ??= new AbortController()).signal;
  }

  // These are getters that return functions, so a feature can destructure its context and pays only for what it takes.

  get count(): (name: string) => void {
    return this.#step.installed.count;
  }

  get warn(): FeatureContext['warn'] {
    return (text) => {
      this.facts.issuedWarning = true;
      this.count('IssuedWarning');
      console.warn('%s: %s', this.#step.installed.feature.name, text);
    };
  }

  get endSession(): FeatureContext['endSession'] {
    return (code = 480) => {
      this.facts.endSession = true;
      this.#owner.requestEnd(code);
    };
  }

  get after(): FeatureContext['after'] {
    return (ms) => this.#owner.setTimer(this.#step, ms);
  }

  get raise(): FeatureContext['raise'] {
    return (event) => this.#owner.raise(event);
  }

  /** Runs the feature. Returns `true` if it finished synchronously. Otherwise `finished` is called later. */
  start(finished: () => void): boolean {
    const { installed } = this.#step;
    const settings = installed.settingsFor(this.session.SentinelSelectionKey);
    this.count('Started');
    if (!settings) return true;
    this.settings = settings;
    this.task.trace(installed.feature.name, this.point);
    let result: unknown;
    try {
      result = installed.feature.run(this);
    } catch (error) {
      this.#failed(error);
    }
    if (!isPromise(result)) return true;

    const timer = setTimeout(() => this.#timedOut(), installed.feature.timeoutMs?.(settings) ?? DEFAULT_TIMEOUT_MS);
    this.#stopWaiting = () => {
      this.#stopWaiting = undefined;
      clearTimeout(timer);
      finished();
    };
    Promise.resolve(result).then(
      () => this.#stopWaiting?.(),
      (error: unknown) => {
        if (this.#stopWaiting) this.#failed(error);
        this.#stopWaiting?.();
      },
    );
    return false;
  }

  /** Calls one of the feature's functions that no script runs. A failure is counted and logged, and the session goes on. */
  invoke(hook: (feature: Feature, context: Run) => unknown): PromiseLike<unknown> | undefined {
    const { installed } = this.#step;
    const settings = installed.settingsFor(this.session.SentinelSelectionKey);
    if (!settings) return undefined;
    this.settings = settings;
    try {
      const result = hook(installed.feature, this);
      return isPromise(result) ? result : undefined;
    } catch (error) {
      this.#failed(error);
      return undefined;
    }
  }

  /** Aborts the run's signal, and lets the script continue without waiting for the feature. */
  abandon(): void {
    (this.#abort ??= new AbortController()).abort();
    this.#stopWaiting?.();
  }

  #timedOut(): void {
    this.facts.timedOut = true;
    this.count('TimedOut');
    this.#report('has timed out');
    this.abandon();
  }

  #failed(error: unknown): void {
    const isUnfit = error instanceof CannotStart;
    this.facts[isUnfit ? 'cannotStart' : 'failedToExecute'] = true;
    this.count(isUnfit ? 'FailedToStart' : 'FailedDuringExecution');
    this.#report(isUnfit ? 'cannot start:' : 'has failed:', isUnfit ? error.message : error);
  }

  #report(...what: unknown[]): void {
    console.error('%s at %s', this.#step.installed.feature.name, this.point, ...what);
    if (this.#step.isCritical) this.endSession(500);
  }
}
