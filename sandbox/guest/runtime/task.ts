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
  /** The id of the dialogue that the task was created for. */
  readonly id: string;
  readonly api: Task;
  slp: Partial<Slp> | undefined;
  /** Once set, the task gets no more events, and the requests that it has left unanswered get this status. */
  endCode: 487 | 500 | undefined;
  /**
   * A hold is something that the task owns. This counts its live dialogues, relids, timers, service requests, call
   * records and HTTP requests.
   */
  holds = 0;
  /** How many of the holds do not keep the task alive: its call records and its weak timers. */
  weakHolds = 0;
  /** How many of the holds will never run the task's code: its call records that have no listener. */
  silentHolds = 0;
  /** The calls that the task has told the host about. */
  calls: readonly GuestCall[] | undefined;
  /** How many of the task's own requests have no final response yet. */
  awaited = 0;
  isCounted = false;
  /** How many more trace notes the task may add. It is above 0 only while the task is traced. */
  notesLeft = 0;
  /** The last `Runtime.step` in which the task ran. */
  step = 0;
  /** Whether the task must be reviewed when the turn ends. */
  isChanged = false;
  /**
   * The task's dialogues are a linked list, oldest first. Most tasks have one or two, so a `Set` would cost too much.
   */
  firstDialogue: GuestDialogue | undefined;
  #lastDialogue: GuestDialogue | undefined;
  /** Ids that have carried a request outside a session and may carry another, oldest first. */
  reusable: Set<GuestDialogue> | undefined;
  /** For each hold other than a dialogue, the function that undoes it. */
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
