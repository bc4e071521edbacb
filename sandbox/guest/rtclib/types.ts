import type { Method } from '../../contract/protocol/message.ts';
import type { ResumedCall } from './calls.ts';
import type { Jsip } from './jsip.ts';

/** The method of a message. A response has the method of its request; `TERM` says that a dialogue has ended. */
export type JsipType = Method | 'TERM';

/** Handles one message. It may be async; later messages do not wait for it. */
export type Handler = (msg: Jsip) => unknown;

/**
 * The call logic of one task. A plugin's `index.ts` exports `getInstance(task): Slp`, which is called once for each
 * dialogue that a peer starts, and once when the plugin loads.
 *
 * `Ctx` is the state that all tasks of the plugin share; `Saved` is the form in which it crosses a reload.
 */
export interface Slp<Ctx = unknown, Saved = unknown> {
  /** Gets every message of the task's dialogues, in order. A throw or a rejection fails this task alone. */
  process(msg: Jsip): unknown;

  /**
   * On the load task only: called with no argument once the plugin has loaded, and then with each message of the
   * dialogues that the load task starts.
   */
  onLoad?(msg?: Jsip): unknown;

  /** On the load task only: makes what `getCtx()` returns. `saved` comes from the previous instance's `saveCtx`. */
  newSlpCtx?(saved?: Saved): Ctx | Promise<Ctx>;

  /**
   * On the load task only, when a new instance is about to take over: returns the state to hand on. The state is
   * copied, so it may hold objects, arrays, `Map`, `Set`, `Date` and `BigInt`, but it loses functions and classes.
   */
  saveCtx?(ctx: Ctx): Saved | Promise<Saved>;

  /** With `onFailure: keep`: called on a new task for each call that outlived its instance. `onCall` provides it. */
  resume?(call: ResumedCall): unknown;
}

/** One run of an SLP. It owns dialogues, relids and timers, and is reclaimed when it has none left. */
export interface Task<Ctx = unknown> {
  /** Set this to be given a `TERM` message when one of the task's dialogues ends. */
  termNotify: boolean;

  /**
   * Set this to tell apart the callees of a forked INVITE. Each fork after the first then has its own `dialogueId` and
   * `session`. When one fork answers, all the others end, each with a `TERM` if `termNotify` is set.
   */
  forkNotify: boolean;

  /**
   * Makes the id for a dialogue that this task will start with INVITE, MESSAGE, OPTIONS, SUBSCRIBE or REGISTER.
   * Its messages go to `entry`, or to `process` if there is none.
   */
  newDialogueId(entry?: Handler): string;

  /**
   * Makes a token that cannot be guessed. A new dialogue whose first `Router` URI has `;relid=<token>` comes to this
   * task, at `entry` or else at `process`. The task then lives until `setFinished()`.
   */
  newRelId(entry?: Handler): string;

  /** The object that `newSlpCtx` made. Every task of this instance gets the same one. */
  getCtx(): Ctx;

  /** Ends the task when the current handler returns: what it has sent goes out, then its sessions and timers end. */
  setFinished(): void;

  /** Adds a step to the task's ladder diagram in the console. It does nothing unless the task is being traced. */
  trace(label: string, detail?: string): void;

  /** Logs at level `debug`. `format` takes `%s`, `%d`, `%f`, `%x`, `%j`, `%o`, `%v` and `%%`. */
  logDebug(format: string, ...values: unknown[]): void;

  /** Logs at level `info`; see {@link Task.logDebug} for the format. */
  logInfo(format: string, ...values: unknown[]): void;

  /** Logs at level `error`; see {@link Task.logDebug} for the format. */
  logError(format: string, ...values: unknown[]): void;

  /** Logs, and stops this instance. Its calls are treated as `onFailure` says, and the host starts a new instance. */
  logFatal(format: string, ...values: unknown[]): never;
}

/** The state of a dialogue that began with INVITE, as far as this task has seen it. */
export interface JsipSession {
  readonly dialogueId: string;
  /** `incoming` if the peer called. */
  readonly direction: 'incoming' | 'outgoing';
  readonly state: 'early' | 'established' | 'ended';
  /** The Request-URI of the requests that we send in this session. */
  readonly requestUri: string;
  /** Our address: `From` in the requests that we send. */
  readonly from: string;
  /** The peer's address: `To` in the requests that we send. */
  readonly to: string;
  /** Set if the caller is a SIP phone or a trunk. A resumed call does not have it. */
  readonly isFromSip?: true;
}

/** A request and its responses. They all have the same object as their `transaction`, so it can be a key in a `Map`. */
export interface JsipTransaction {
  readonly request: Jsip;
  /** The status of the latest response; 0 before the first. */
  readonly code: number;
}
