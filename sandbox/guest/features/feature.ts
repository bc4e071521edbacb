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
  /** From the moment that the call is answered. */
  CallEstablished: boolean;
  /** Decides which `SipAccess_…PostCC` point ends the session's opening. */
  CreditOutcome: CreditOutcome;
}

export interface HttpTrigger {
  request: ApiRequest;
  /** Only the first call counts. */
  respond: (result: ApiResult) => void;
}

/** Why scripts are running. */
export interface Trigger {
  /** When it happened, by `Date.now()`. It may have waited since. */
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
  /** Its profile for the session's selection key. */
  readonly settings: Settings;
  /** As the script's `run` gives them. */
  readonly parameters: Readonly<Record<string, string | undefined>>;
  readonly point: ExecutionPoint;
  readonly trigger: Trigger;
  /** What will be sent when the scripts for this trigger have run. It can still be changed. */
  readonly outgoing: readonly Outgoing[];
  /** Aborts when this run has timed out, or the caller has gone. Nothing waits for it after that. */
  readonly signal: AbortSignal;
  readonly count: (counter: Counter) => void;
  /** Logs, and counts `IssuedWarning`. */
  readonly warn: (text: string) => void;
  /** Ends the session when this point's scripts have run. A caller who has had no answer gets `code`. */
  readonly endSession: (code?: number) => void;
  /** Runs this feature again, alone, after that long. A session keeps one such timer for each feature. */
  readonly after: (ms: number) => void;
  /** Has the scripts of `SipAccess_<event>` or `SipMidSession_<event>` run, in their turn. */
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
  /** As scripts and profiles name it. */
  name: string;
  /** With no profile, it runs on its defaults if every setting has one, and else does nothing. */
  settings?: Of;
  /** Makes it do nothing without a profile, even though every setting has a default. */
  needsProfile?: boolean;
  /** The first values of the state fields that it brings. */
  state?: () => State;
  /** The features whose state fields it uses too. */
  uses?: readonly Used[];
  counters?: readonly Counter[];
  /** For each parameter that a script may give it, the values allowed, or `'any'`. */
  parameters?: Record<string, readonly string[] | 'any'>;
  /** How long one run may take. By default 10,000 ms. */
  timeoutMs?: (settings: Values<Of>) => number;
  /** It may be async. The session's later messages wait for it, except for the caller's CANCEL or BYE. */
  run(context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>): unknown;
  /**
   * With `"onFailure": "keep"`: runs once when a session goes on in a new instance, before any script. The state fields
   * that hold plain data are as they were, and so is its timer. Here it can put back what else it needs.
   */
  resume?(
    context: FeatureContext<Values<Of>, NoInfer<State & StateOf<Used>>, Counter>,
    record: CallRecord | undefined,
  ): void;
}

/** A feature, of which only the type of its state fields is still known. */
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
}

/** The state fields of these features together. */
export type StateOf<Used extends Feature> = (
  Used extends Feature<infer State> ? (state: State) => void : never
) extends (state: infer All) => void
  ? All
  : never;

/** Gives a feature its types. */
export function defineFeature<
  Of extends Shape = Record<string, never>,
  State extends object = object,
  const Counter extends string = never,
  Used extends Feature = never,
>(definition: FeatureDefinition<Of, State, Counter, Used>): Feature<State> {
  return definition as unknown as Feature<State>;
}
