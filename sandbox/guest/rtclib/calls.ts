/** The level under `slphost/calls`. Stored builds have that library bundled in, so nothing here can ever change. */
import type { LegStatus } from '../../contract/boundary/calls.ts';
import { runtime } from '../runtime/current-runtime.ts';
import type { CallRecord } from './records.ts';
import type { Handler, JsipSession, Task } from './types.ts';

/** How a call stands in the plugin. */
export interface CallReport {
  /** The two established sessions that are bridged, if two are. */
  bridged?: [BridgedSession, BridgedSession];
  /** Whether the plugin would do nothing with their messages but pass them on. */
  isIdle: boolean;
  /** The handler that relays. If the task's `process` is another function, that counts as a listener. */
  handler?: Handler;
  /** Aborts with the call. While it has a listener, the call is not idle. */
  signal?: AbortSignal;
}

export interface BridgedSession {
  dialogueId: string;
  /** Whether the `o=` line of each description that its peer is sent has to continue that of the last. */
  rewritesOrigin: boolean;
}

/** The plugin's side of a call. */
export interface CallDelegate {
  /** Asked at the end of each turn in which the task has had a message, or has gained or lost something to wait for. */
  report(): CallReport;
  /** The host relays from now on. It also finishes the requests that are open, whose responses the plugin will not get. */
  relayed(): void;
  /** The call is back from the host. The statuses are in the order of `bridged`. */
  attached(statuses: [LegStatus, LegStatus]): void;
  /** The host has relayed the call to its end. `hungUp` is the session whose peer has ended it, if one has. */
  ended(hungUp: string | undefined): void;
}

/** The host's side of a call. */
export interface CallAttachment {
  /** Whether the plugin has `onFailure: keep`. */
  readonly isKept: boolean;
  /** Whether the host has had messages of the call that the plugin has yet to be told about. */
  readonly isBehind: boolean;
  /** Call before any change to the call. It takes the call back if the host is relaying it, and asks for a new report. */
  attach(): void;
  /**
   * Keeps JSON with the call, for the next instance.
   *
   * @throws RangeError if it is longer than `limits.callState`.
   */
  save(json: string): void;
  /** The plugin has done all that it does at the call's end. */
  close(): void;
}

export interface ResumedLeg extends LegStatus, BridgedSession {
  userid: string;
  session: JsipSession;
  /** Whether its peer has ended the call. */
  hasHungUp: boolean;
  /** The record that was `answered` with this leg. If the call has ended, the host has closed it. */
  record: CallRecord | undefined;
}

/** A bridged call of an earlier instance. Its messages go to the task's `process`. */
export interface ResumedCall {
  legs: [ResumedLeg, ResumedLeg];
  saved: string | undefined;
  /** Takes the call. If `resume` returns without this, the host relays the call to its end. */
  attach(delegate: CallDelegate): CallAttachment;
}

/** Lets the host know which of the task's sessions are bridged, so that it can relay them, and keep them if the plugin fails. */
export function attachCall(task: Task, delegate: CallDelegate): CallAttachment {
  return runtime().calls.open(task, delegate);
}
