/**
 * Every event and command that crosses the sandbox boundary. A turn takes a JSON array of events from the host, and
 * returns a JSON array of commands from the guest (our runtime inside the isolate).
 *
 * Both sides identify a dialogue by its handle, which is never reused for another dialogue. The host numbers the
 * dialogues that peers start 1, 2, 3…, and the guest numbers its own -1, -2, -3…. A task's number is the handle of the
 * dialogue that it was created for.
 */
import type { Message, Method, Request } from '../protocol/message.ts';
import type { LocalSip } from '../protocol/sip-local.ts';
import type { ApiAnswer, ApiCall } from './api.ts';
import type { BridgedLeg, LegStatus, OfferedCall, TransferDecision, TransferRequest } from './calls.ts';
import type { CreditEvent, CreditOutcome, RecordOrder } from './records.ts';
import type { ServiceFailure, Services } from './services.ts';

export const LOAD_TASK = 0;

/** The guest checks these limits before the host does, so that the task that exceeds one gets an exception. */
export const GUEST_LIMITS = [
  'timers',
  'relids',
  'turnCommands',
  'turnBytes',
  'logRate',
  'stateSize',
  'callState',
  'metrics',
  'queuedEvents',
] as const;
export type GuestLimits = Record<(typeof GUEST_LIMITS)[number], number>;

/** What an instance is told about itself. */
export interface Setup {
  tenant: string;
  slp: string;
  realm: string;
  root: string;
  sip: LocalSip;
  /** Begins every dialogue id and relid that this instance makes, so that no two instances make the same one. */
  prefix: string;
  /** 32 random bytes in hexadecimal, for `crypto`. */
  seed: string;
  debug: boolean;
  /** Whether the plugin's `plugin.json` has `onFailure: keep`. */
  keepsCalls: boolean;
  limits: GuestLimits;
  /** The secrets that the operator has granted to the plugin. */
  secrets: Record<string, string>;
}

/** The plugin's conf files by path: the text of each, or why it is not text. */
export type ConfFiles = Record<string, string | { error: string }>;

export type Event =
  // An instance's lifecycle. The guest answers each `load`, `start` and `save` with one `done` or `notDone`.
  | [kind: 'load', setup: Setup, defaults: ConfFiles, conf: ConfFiles]
  | [kind: 'start', saved: string | null]
  | [kind: 'save']
  | [kind: 'retire']
  // A peer starts a dialogue, for a new task or for the task that made the relid. A traced task may send `note`.
  | [
      kind: 'open',
      handle: number,
      userid: string,
      relid: string | null,
      request: Request,
      isTraced: boolean,
      isSip: boolean,
    ]
  // `method` and `cseq` identify the request. `cseq` is the number that the plugin knows, which may differ on the wire.
  | [kind: 'message', handle: number, userid: string, method: Method, cseq: number, message: Message]
  | [kind: 'end', handle: number]
  // The dialogue's call goes on at another host. Its task ends at once, as if it had called `setFinished`.
  | [kind: 'finish', handle: number]
  // The answer to `attach`. The host has relayed every earlier message of these two legs.
  | [kind: 'attached', first: number, statuses: [LegStatus, LegStatus]]
  // A call that the host was relaying has ended. `hungUp` is the leg whose peer ended it, or 0.
  | [kind: 'callEnded', first: number, second: number, hungUp: number]
  // Offers a call of an earlier instance to a new task. The task's number is also the call's number.
  | [kind: 'resume', task: number, call: OfferedCall, isTraced: boolean]
  // A leg's peer asks to be transferred, and the task watches transfers. `transferred` has the status of the outcome.
  | [kind: 'transfer', handle: number, request: TransferRequest]
  | [kind: 'transferred', handle: number, code: number]
  // An HTTP request, for a new task with the number `id`. `abandon` says that the request has timed out.
  | [kind: 'request', id: number, call: ApiCall, method: string, isTraced: boolean]
  | [kind: 'abandon', id: number]
  | [kind: 'timer', id: number]
  // The outcome of a `call` command, which is a request to one of the host's services.
  | [kind: 'reply', id: number, error: ServiceFailure | null, result: unknown]
  | [kind: 'credit', record: number, what: CreditOutcome | CreditEvent]
  | [kind: 'debug', isOn: boolean]
  // The host's clock is this far ahead of the wall clock. That happens only in tests.
  | [kind: 'skew', ms: number];

export const LOG_LEVELS = ['debug', 'info', 'warn', 'error'] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

export type Command =
  // The result of `load` is the plugin's roles (`slp`, `api`). The result of `start` is KEEPS_CTX or null. The result
  // of `save` is the saved state.
  | [kind: 'done', result: string | null]
  | [kind: 'notDone', error: string, stack: string]
  // `open` starts the dialogue if it is not live yet. `send` never starts one.
  | [kind: 'open', handle: number, task: number, request: Request]
  | [kind: 'send', handle: number, message: Message]
  // A CANCEL may have the `CSeq` of its INVITE, so its response has a command of its own.
  | [kind: 'answerCancel', handle: number, message: Message]
  // The dialogue's first INVITE is not to be timed out before it has been under way for this long.
  | [kind: 'ringTime', handle: number, ms: number]
  // The dialogue's first request is a SUBSCRIBE, and the dialogue is to last as long as the subscription.
  | [kind: 'keepSubscription', handle: number]
  | [kind: 'terminate', handle: number]
  // The task has ended. It saw the peer's first `seen` requests, and the host answers any still open with `code`.
  | [kind: 'release', handle: number, code: number, seen: number]
  // The guest numbers the calls that it bridges -1, -2, -3….
  | [kind: 'link', call: number, first: BridgedLeg, second: BridgedLeg]
  | [kind: 'unlink', call: number]
  // From `detach` until `attach`, the host relays between the two legs. It starts with the messages that the guest has
  // not passed on.
  | [kind: 'detach', call: number, first: number, second: number]
  | [kind: 'attach', call: number]
  // The next request that is sent is a copy of this leg's request with this `CSeq`, though its body differs.
  | [kind: 'passOn', leg: number, cseq: number]
  | [kind: 'saveCall', call: number, saved: string | null]
  // The plugin does not take the call that `resume` has offered.
  | [kind: 'decline', call: number]
  | [kind: 'watchTransfers', task: number, isOn: boolean]
  | [kind: 'decideTransfer', handle: number, id: number, decision: TransferDecision]
  | [kind: 'respond', id: number, answer: ApiAnswer]
  | [kind: 'addRelid', relid: string, task: number]
  | [kind: 'dropRelid', relid: string]
  | [kind: 'setTimer', id: number, ms: number, task: number]
  | [kind: 'clearTimer', id: number]
  | [kind: 'call', id: number, service: keyof Services, call: unknown, task: number]
  | [kind: 'abort', id: number]
  | [kind: 'record', id: number, order: RecordOrder]
  | [kind: 'counter', name: string, gain: number]
  | [kind: 'gauge', name: string, value: number]
  | [kind: 'log', level: LogLevel, task: number, dialogue: string, text: string]
  | [kind: 'note', task: number, label: string, detail: string]
  | [kind: 'taskFailed', task: number, dialogue: string, error: string, stack: string]
  | [kind: 'fatal', task: number, dialogue: string, text: string]
  | [kind: 'limitHit', limit: keyof GuestLimits, times: number]
  // The last command of every turn. It counts busy tasks, tasks that ended in this turn, and the guest's backlog.
  // A task whose calls the host is relaying is not busy.
  | [kind: 'status', tasks: number, ended: number, backlog: number];

/**
 * A long text body is sent as an attachment: it follows the turn's JSON unescaped, after this mark. That saves escaping
 * and parsing it. Its command then has {@link ATTACHED} after the message. Attachments are in the same order as their
 * commands.
 */
export const ATTACHMENT_MARK = '\0';
export const ATTACHED = true;

/** The instance has a ctx and no `saveCtx`, so it cannot be stopped without losing state. */
export const KEEPS_CTX = 'ctx';

/** Listed with the roles in the result of `load` if the plugin answers CANCEL itself. */
export const HANDLES_CANCEL = 'cancel';

/** Text for the log is cut to this many characters. */
export const MAX_LOG_TEXT = 8192;

/** What the guest script evaluates to. The runner calls nothing else in an isolate. */
export interface GuestEntries {
  /** Handles events; returns `true` to be called again, with `''`, once promise jobs have run. */
  deliver: (events: Parcel) => boolean;
  /** Ends the turn and returns its commands. */
  collect: () => Parcel | undefined;
}

/** A plugin's script is one call of this global, with the plugin's code as a CommonJS module function. */
export const DEFINE_PLUGIN = '__slphostDefine';

/** The modules that a plugin can import from the host. */
export const HOST_MODULES = ['slphost/rtclib'] as const;
export type HostModule = (typeof HOST_MODULES)[number];

/** Libraries built on the host modules. A plugin imports one as `slphost/<name>`, and it is bundled with the plugin. */
export const LIBRARIES = ['calls', 'features', 'rest'] as const;

/** The guest script evaluates to its {@link GuestEntries}, and has this name in stack traces. */
export const GUEST_SCRIPT_NAME = 'slphost:guest';

/**
 * Wraps a text that crosses the sandbox boundary. isolated-vm would keep a bare string outside the heap until a full
 * garbage collection, which costs hundreds of MiB in a busy runner. A string inside an object is copied into the young
 * generation instead.
 */
export interface Parcel {
  text: string;
}
