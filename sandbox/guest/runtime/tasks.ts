import { LOAD_TASK } from '../../contract/boundary/turn.ts';
import { describe } from './format.ts';
import type { Runtime } from './runtime.ts';
import { currentScope, inScope, ScopedPromise, takeUnhandled, type Scope } from './scope.ts';
import { GuestTask } from './task.ts';

const MAX_NOTES = 500;

/** Runs a plugin's code on behalf of its tasks, and reclaims them. */
export class Tasks {
  readonly load: GuestTask;
  readonly #runtime: Runtime;
  /** The tasks to look at when the turn ends. */
  #changed: GuestTask[] = [];
  #live = 0;
  #ended = 0;
  #isRetired = false;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
    this.load = new GuestTask(runtime, LOAD_TASK, '');
  }

  /** Code that runs outside every task, such as a module's top level, is the load task's. */
  get scope(): Scope {
    return currentScope() ?? this.load;
  }

  create(number: number, dialogueId: string, isTraced: boolean): GuestTask {
    const task = new GuestTask(this.#runtime, number, dialogueId);
    if (isTraced) task.notesLeft = MAX_NOTES;
    this.#count(task, true);
    return task;
  }

  /** Calls the plugin. A throw fails the task; so does a rejection, through {@link sweep}. */
  run<A>(scope: Scope, action: (argument: A) => unknown, argument: A): void {
    if (scope.task.endCode) return;
    scope.task.step = this.#runtime.step;
    try {
      const result = inScope(scope, action, argument);
      if (isForeignPromise(result)) {
        void inScope(scope, (thenable) => ScopedPromise.resolve(thenable), result);
      }
    } catch (error) {
      this.#fail(scope, error);
    }
  }

  /** Keeps the task alive until {@link letGo}. `undo` is called if the task ends first. */
  hold(task: GuestTask, undo?: () => void): void {
    task.holds++;
    if (undo) (task.undos ??= new Set()).add(undo);
    this.touch(task);
  }

  /** Removes a hold. With `undo`, it does nothing if the hold was already removed, or undone by the task's end. */
  letGo(task: GuestTask, undo?: () => void): void {
    if (undo && !task.undos?.delete(undo)) return;
    task.holds--;
    this.touch(task);
  }

  touch(task: GuestTask): void {
    if (!task.isChanged) this.#changed.push(task);
    task.isChanged = true;
  }

  finish(task: GuestTask): void {
    task.endCode ??= 487;
    this.touch(task);
  }

  /** A newer instance has taken over, so the load task's timers and relids no longer keep this instance busy. */
  retire(): void {
    this.#isRetired = true;
    this.touch(this.load);
  }

  /** Ends the tasks that are over. Returns how many are busy, and how many have ended since the last sweep. */
  sweep(): { live: number; ended: number } {
    for (const { scope, error } of takeUnhandled()) this.#fail(scope ?? this.load, error);
    this.#runtime.lifecycle.concludeStart();
    for (const task of this.#changed) this.#review(task);
    for (const task of this.#changed) task.isChanged = false;
    this.#changed = [];
    const ended = this.#ended;
    this.#ended = 0;
    return { live: this.#live, ended };
  }

  /** Counts the end of a task whose relayed call was already garbage-collected. */
  countEnded(): void {
    this.#ended++;
  }

  /** Counts the task as busy again, because the host has handed its call back or the call has ended. */
  revive(task: GuestTask): void {
    if (task !== this.load) this.#count(task, true);
  }

  #review(task: GuestTask): void {
    if (task.calls && this.#runtime.calls.review(task)) {
      // While the host relays the call, the host counts the task. The task is not busy here, but it has not ended.
      if (task.isCounted) this.#live--;
      task.isCounted = false;
      return;
    }
    // The load task lasts as long as its instance, and counts only while it is in a dialogue.
    const isBusy = task.holds > (task === this.load ? (task.undos?.size ?? 0) : task.weakHolds);
    if (task === this.load && this.#isRetired && !isBusy) task.endCode ??= 487;
    if (task.endCode || (task !== this.load && !isBusy)) {
      for (const undo of task.undos ?? []) undo();
      task.undos = undefined;
      task.holds = task.weakHolds = task.silentHolds = 0;
      if (task.calls) this.#runtime.calls.release(task);
      this.#runtime.dialogues.release(task);
    }
    this.#count(task, isBusy && !task.endCode);
  }

  #count(task: GuestTask, isLive: boolean): void {
    if (task.isCounted === isLive) return;
    task.isCounted = isLive;
    this.#live += isLive ? 1 : -1;
    if (!isLive && task !== this.load) this.#ended++;
  }

  #fail(scope: Scope, error: unknown): void {
    const { task } = scope;
    const runtime = this.#runtime;
    task.endCode = 500;
    this.touch(task);
    if (runtime.isStopped || (task === this.load && runtime.lifecycle.failStart(error))) return;
    const { message, stack } = describe(error);
    runtime.outbox.tell(['taskFailed', task.number, scope.id, message, stack]);
  }
}

/**
 * Detects a promise that is not a ScopedPromise, such as one from `eval`. Its rejection is noticed only if a
 * ScopedPromise adopts it.
 */
function isForeignPromise(value: unknown): boolean {
  return typeof value === 'object' && value !== null && !(value instanceof ScopedPromise) && 'then' in value;
}
