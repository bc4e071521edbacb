import { runtime } from '../runtime/current-runtime.ts';
import { TaskApi } from '../runtime/task.ts';
import type { Task } from './types.ts';

/** A party's request to hand the other party of its call over to a third. */
export interface Transfer {
  /** The transferor's dialogue. After a transfer, the target speaks in it. */
  readonly dialogueId: string;
  /** The transferor. */
  readonly userid: string;
  readonly to: string;
  /** Whether the transferor has a call with the target already, which the transfer takes over. */
  readonly isAttended: boolean;
  /** 200 once the target is connected, or else the status of the failure. The listener must not wait for it. */
  readonly outcome: Promise<number>;
  /** Calls this address instead, as in a blind transfer. */
  redirect(to: string): void;
  /** By default with 603. */
  refuse(code?: number): void;
}

/**
 * Has `listener` asked about each transfer in the task's calls. The transfer goes ahead when the listener has returned
 * or resolved, unless it has been refused. A call with such a listener needs its plugin, and so does not outlive it.
 */
export function onTransfer(task: Task, listener: (transfer: Transfer) => unknown): void {
  if (typeof listener !== 'function') throw new TypeError('onTransfer takes the task and a function');
  runtime().transfers.watch(TaskApi.taskOf(task), listener);
}
