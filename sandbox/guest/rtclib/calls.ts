/** The low-level API under `slphost/calls`. Stored versions bundle that library, so this API must never change. */
import type { LegStatus } from '../../contract/boundary/calls.ts';
import { runtime } from '../runtime/current-runtime.ts';
import type { Jsip } from './jsip.ts';
import type { CallRecord } from './records.ts';
import type { Handler, JsipSession, Task } from './types.ts';

/** The state of a call, as the plugin reports it to the runtime. */
export interface CallReport {
  /** The two established sessions that are bridged, if two are. */
  bridged?: [BridgedSession, BridgedSession];
  /** Whether the plugin would only relay the messages of the bridged sessions. */
  isIdle: boolean;
  /** The handler that relays. If the task's `process` is a different function, the plugin still needs the messages. */
  handler?: Handler;
  /** Aborts when the call ends. While the signal has a listener, the call is not idle. */
  signal?: AbortSignal;
}

export interface BridgedSession {
  dialogueId: string;
  /** Whether the `o=` line of each SDP sent to the peer must be rewritten to continue the previous one. */
  rewritesOrigin: boolean;
}

/** The plugin's side of a call. */
export interface CallDelegate {
  /** Asked at the end of each turn in which the task has had a message, or has gained or lost something to wait for. */
  report(): CallReport;
  /** The host relays from now on. It also completes the open requests, so the plugin will not get their responses. */
  relayed(): void;
  /** The host has handed the call back to the plugin. The statuses are in the order of `bridged`. */
  attached(statuses: [LegStatus, LegStatus]): void;
  /** The call ended while the host was relaying it. `hungUp` is the id of the session whose peer ended it, if any. */
  ended(hungUp: string | undefined): void;
}

/** The host's side of a call. */
export interface CallAttachment {
  /** Whether the plugin has `onFailure: keep`. */
  readonly isKept: boolean;
  /** Whether the host may have relayed messages of the call that the plugin does not know about yet. */
  readonly isBehind: boolean;
  /** Call before any change to the call. It takes a relayed call back from the host, and asks for a new report. */
  attach(): void;
  /**
   * Keeps JSON with the call, for the next instance.
   *
   * @throws RangeError if it is longer than `limits.callState`.
   */
  save(json: string): void;
  /** Call just before sending a copy of this request that has another body, so that the host does not pass it on again. */
  passOn(request: Jsip): void;
  /** Call when the plugin has finished its end-of-call logic. */
  close(): void;
}

export interface ResumedLeg extends LegStatus, BridgedSession {
  userid: string;
  session: JsipSession;
  /** Whether the leg's peer has ended the call. */
  hasHungUp: boolean;
  /** The record that was `answered` with this leg. If the call has ended, the host has closed it. */
  record: CallRecord | undefined;
}

/** A bridged call of an earlier instance. Its messages go to the task's `process`. */
export interface ResumedCall {
  legs: [ResumedLeg, ResumedLeg];
  saved: string | undefined;
  /** Takes over the call. If `resume` returns without calling this, the host relays the call until it ends. */
  attach(delegate: CallDelegate): CallAttachment;
}

/**
 * Tells the host which of the task's sessions are bridged, so that it can relay them, and keep them up if the instance
 * fails.
 */
export function attachCall(task: Task, delegate: CallDelegate): CallAttachment {
  return runtime().calls.open(task, delegate);
}
