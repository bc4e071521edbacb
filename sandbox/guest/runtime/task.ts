import { LOAD_TASK } from '../../contract/boundary/turn.ts';
import type { Jsip } from '../rtclib/jsip.ts';
import type { Handler, Slp, Task } from '../rtclib/types.ts';
import type { GuestCall } from './call.ts';
import type { GuestDialogue } from './dialogue.ts';
import { format } from './format.ts';
import type { Runtime } from './runtime.ts';
import { currentScope, type Scope } from './scope.ts';

/** The runtime's record of a task. */
export class GuestTask implements Scope {
  readonly number: number;
  /** The dialogue that it was made for. */
  readonly id: string;
  readonly api: Task;
  slp: Partial<Slp> | undefined;
  /** Once set, the task gets nothing more, and the requests that it has left unanswered get this status. */
  endCode: 487 | 500 | undefined;
  /** How many live dialogues, relids, timers, host calls, call records and HTTP requests it has. */
  holds = 0;
  /** Those of its holds that do not keep it from being reclaimed: its call records, and its weak timers. */
  weakHolds = 0;
  /** Those of its holds that will run none of its code: the call records that have no listener. */
  silentHolds = 0;
  /** The calls that it has told the host about. */
  calls: readonly GuestCall[] | undefined;
  /** The requests that it has sent, and has had no final response to. */
  awaited = 0;
  isCounted = false;
  /** Above 0 only while it is traced. */
  notesLeft = 0;
  /** The last step of a turn in which it ran. */
  step = 0;
  /** Whether it is to be looked at when the turn ends. */
  isChanged = false;
  /** Its dialogues are a linked list, oldest first: most tasks have one or two, for which a `Set` is dear. */
  firstDialogue: GuestDialogue | undefined;
  #lastDialogue: GuestDialogue | undefined;
  /** Ids that have carried a request outside a session and may carry another, oldest first. */
  reusable: Set<GuestDialogue> | undefined;
  /** How to undo each of its holds but the dialogues. */
  undos: Set<() => void> | undefined;

  constructor(runtime: Runtime, number: number, id: string) {
    this.number = number;
    this.id = id;
    this.api = new TaskApi(runtime, this);
  }

  get task(): this {
    return this;
  }

  adopt(dialogue: GuestDialogue): void {
    dialogue.previous = this.#lastDialogue;
    if (this.#lastDialogue) this.#lastDialogue.next = dialogue;
    else this.firstDialogue = dialogue;
    this.#lastDialogue = dialogue;
  }

  disown(dialogue: GuestDialogue): void {
    const { previous, next } = dialogue;
    if (!previous && this.firstDialogue !== dialogue) return;
    if (previous) previous.next = next;
    else this.firstDialogue = next;
    if (next) next.previous = previous;
    else this.#lastDialogue = previous;
    dialogue.previous = dialogue.next = undefined;
  }

  handle(msg: Jsip): unknown {
    return this.number === LOAD_TASK ? this.slp?.onLoad?.(msg) : this.slp?.process?.(msg);
  }
}

/** A task as its author sees it. */
export class TaskApi implements Task {
  termNotify = false;
  forkNotify = false;
  readonly #runtime: Runtime;
  readonly #task: GuestTask;

  constructor(runtime: Runtime, task: GuestTask) {
    this.#runtime = runtime;
    this.#task = task;
  }

  static taskOf(api: Task): GuestTask {
    if (#task in api) return api.#task;
    throw new TypeError('the task must be one that getInstance or apiInstance was given');
  }

  newDialogueId(entry?: Handler): string {
    return this.#runtime.dialogues.reserve(this.#task, entry);
  }

  newRelId(entry?: Handler): string {
    return this.#runtime.relids.add(this.#task, entry);
  }

  getCtx(): unknown {
    return this.#runtime.lifecycle.ctx;
  }

  setFinished(): void {
    this.#runtime.tasks.finish(this.#task);
  }

  trace(label: string, detail = ''): void {
    const task = this.#task;
    if (task.notesLeft === 0) return;
    task.notesLeft--;
    this.#runtime.outbox.tell(['note', task.number, format('%s', [label]), format('%s', [detail])]);
  }

  logDebug(text: string, ...values: unknown[]): void {
    this.#runtime.log('debug', this.#scope(), text, values);
  }

  logInfo(text: string, ...values: unknown[]): void {
    this.#runtime.log('info', this.#scope(), text, values);
  }

  logError(text: string, ...values: unknown[]): void {
    this.#runtime.log('error', this.#scope(), text, values);
  }

  logFatal(text: string, ...values: unknown[]): never {
    return this.#runtime.stop(this.#scope(), format(text, values));
  }

  #scope(): Scope {
    const scope = currentScope();
    return scope?.task === this.#task ? scope : this.#task;
  }
}
