import type { Call } from '../calls/call.ts';
import type { Leg } from '../calls/leg.ts';
import type { Outgoing } from '../calls/relay.ts';
import type { ApiRequest, ApiResult, CallRecord, Jsip, Task } from '../rtclib/index.ts';
import type { CreditOutcome, ExecutionPoint, RaisedEvent } from './points.ts';
import type { SelectionKey } from './selection-key.ts';
import type { Shape, Values } from './settings.ts';

/** The state fields that every session has. */
export interface BaseState {
  SentinelSelectionKey: SelectionKey;
  SessionType: 'sipcall' | 'http_trigger';
  /** `true` from the moment that the call is answered. */
  CallEstablished: boolean;
  /** Decides which `SipAccess_…PostCC` point ends the session's opening. */
  CreditOutcome: CreditOutcome;
}

export interface HttpTrigger {
  request: ApiRequest;
  /** Answers the HTTP request. Later calls are ignored. */
  respond: (result: ApiResult) => void;
}

/** Why scripts are running. */
export interface Trigger {
  /** When the trigger occurred, by `Date.now()`. It may have waited in the session's queue since then. */
  readonly time: number;
  /** A message, and the leg that it came on. */
  readonly message?: Jsip;
  readonly leg?: Leg;
  readonly http?: HttpTrigger;
  /** The feature's own timer, set with `after`, has fired. No script runs for that, only the feature. */
  readonly isTimer?: boolean;
}

/** What every feature counts. */
export const COMMON_COUNTERS = [
  'Started',
  'FailedToStart',
  'FailedDuringExecution',
  'IssuedWarning',
  'TimedOut',
] as const;

/** All that a feature works with, in one run. */
export interface FeatureContext<Settings = unknown, State = object, Counter extends string = never> {
  readonly task: Task;
  /** The session's legs. */
  readonly call: Call;
  /** The session's state fields: the common ones, and those of every feature. */
  readonly session: BaseState & State;
  /** The feature's profile for the session's selection key. */
  readonly settings: Settings;
  /** The parameters of the script's `run` statement. */
  readonly parameters: Readonly<Record<string, string | undefined>>;
  readonly point: ExecutionPoint;
  readonly trigger: Trigger;
  /** What will be sent when the scripts for this trigger have run. It can still be changed. */
  readonly outgoing: readonly Outgoing[];
  /** Aborts when this run times out or the caller leaves. The script then stops waiting for the feature. */
  readonly signal: AbortSignal;
  readonly count: (counter: Counter) => void;
  /** Logs, and counts `IssuedWarning`. */
  readonly warn: (text: string) => void;
  /** Ends the session when this point's scripts have run. A caller who has had no answer gets `code`. */
  readonly endSession: (code?: number) => void;
  /** Runs this feature again after `ms`, without any script. A session has one such timer for each feature. */
  readonly after: (ms: number) => void;
  /** Queues the scripts of `SipAccess_<event>` or `SipMidSession_<event>`, behind the triggers that already wait. */
  readonly raise: (event: RaisedEvent) => void;
}

/** Throw this when a feature lacks what it needs. It counts as `FailedToStart`. */
export class CannotStart extends Error {}

export interface FeatureDefinition<
  Of extends Shape,
  State extends object,
  Counter extends string,
  Used extends Feature,
> {
  /** The name that scripts and profiles use for the feature. */
  name: string;
  /** The feature's settings. Without a profile, the feature runs only if every setting has a default. */
  settings?: Of;
  /** If set, the feature does nothing without a profile, even if every setting has a default. */
  needsProfile?: boolean;
  /** Returns the state fields that the feature adds to the session, with their initial values. */
  state?: () => State;
  /** Other features whose state fields this feature uses. */
  uses?: readonly Used[];
  counters?: readonly Counter[];
  /** For each parameter that a script may give it, the values allowed, or `'any'`. */
  parameters?: Record<string, readonly string[] | 'any'>;
  /** How long one run may take. By default 10,000 ms. */
  timeoutMs?: (settings: Values<Of>) => number;
  /** It may be async. The session's later messages wait for it, except for the caller's CANCEL or BYE. */
  run(context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>): unknown;
  /**
   * With `"onFailure": "keep"`: runs once when a session continues in a new instance, before any script. The feature's
   * timer, and the state fields that hold plain data, are already restored. The feature can restore anything else here.
   */
  resume?(
    context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>,
    record: CallRecord | undefined,
  ): void;
  /**
   * Runs before any leg's first INVITE is sent, whichever feature has made or re-routed the leg, and without any script. If it
   * returns a promise, the INVITE waits for that, and then this runs again.
   */
  beforeRinging?(context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>, leg: Leg): unknown;
  /** Runs without any script, whenever the session has handled all its triggers. It must not be async. */
  whenIdle?(context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>): void;
}

/** A feature with its types erased, except for the type of its state fields. */
export interface Feature<State = unknown> {
  name: string;
  settings?: Shape;
  needsProfile?: boolean;
  state?: () => State;
  uses?: readonly Feature[];
  counters?: readonly string[];
  parameters?: Record<string, readonly string[] | 'any'>;
  timeoutMs?: (settings: Values<Shape>) => number;
  run(context: FeatureContext<Values<Shape>, object, string>): unknown;
  resume?(context: FeatureContext<Values<Shape>, object, string>, record: CallRecord | undefined): void;
  beforeRinging?(context: FeatureContext<Values<Shape>, object, string>, leg: Leg): unknown;
  whenIdle?(context: FeatureContext<Values<Shape>, object, string>): void;
}

/** The state fields of these features together. */
export type StateOf<Used extends Feature> = (
  Used extends Feature<infer State> ? (state: State) => void : never
) extends (state: infer All) => void
  ? All
  : never;

/** Returns the definition unchanged. It exists so that TypeScript infers the feature's types. */
export function defineFeature<
  Of extends Shape = Record<string, never>,
  State extends object = object,
  const Counter extends string = never,
  Used extends Feature = never,
>(definition: FeatureDefinition<Of, State, Counter, Used>): Feature<State> {
  return definition as unknown as Feature<State>;
}
