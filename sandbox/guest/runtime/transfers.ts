import type { TransferDecision, TransferRequest } from '../../contract/boundary/calls.ts';
import { isFailureCode } from '../../contract/protocol/status.ts';
import { isUri } from '../../contract/protocol/uri.ts';
import type { Transfer } from '../rtclib/transfers.ts';
import type { Runtime } from './runtime.ts';
import { ScopedPromise } from './scope.ts';
import type { GuestTask } from './task.ts';

interface Watch {
  listener: (transfer: Transfer) => unknown;
  /** By the transferor's handle: settles the outcome of its transfer. */
  pending: Map<number, (code: number) => void>;
}

/** Asks the tasks that watch transfers what the host is to do. */
export class Transfers {
  readonly #runtime: Runtime;
  readonly #watches = new Map<GuestTask, Watch>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** The listener does not keep its task alive. It does keep the task's call from being left to the host. */
  watch(task: GuestTask, listener: Watch['listener']): void {
    const { outbox, tasks } = this.#runtime;
    const known = this.#watches.get(task);
    if (known) return void (known.listener = listener);
    outbox.ask(['watchTransfers', task.number, true]);
    this.#watches.set(task, { listener, pending: new Map() });
    task.weakHolds++;
    tasks.hold(task, () => {
      this.#watches.delete(task);
      outbox.tell(['watchTransfers', task.number, false]);
    });
  }

  ask(handle: number, { id, ...facts }: TransferRequest): void {
    const { dialogues, outbox, tasks } = this.#runtime;
    const dialogue = dialogues.at(handle);
    const watch = dialogue && this.#watches.get(dialogue.task);
    if (!watch) return outbox.tell(['decideTransfer', handle, id, 481]);
    let decision: TransferDecision = null;
    const consult = (): unknown => {
      const transfer: Transfer = {
        ...facts,
        dialogueId: dialogue.id,
        outcome: new ScopedPromise((settle) => watch.pending.set(handle, settle)),
        redirect(to) {
          if (typeof to !== 'string' || !isUri(to)) throw new TypeError(`redirect: ${JSON.stringify(to)} is not a URI`);
          decision = to;
        },
        refuse(code = 603) {
          if (!isFailureCode(code)) throw new RangeError('a transfer is refused with a code from 400 to 699');
          decision = code;
        },
      };
      return ScopedPromise.resolve(watch.listener(transfer)).then(() =>
        outbox.tell(['decideTransfer', handle, id, decision]),
      );
    };
    tasks.run(dialogue, consult, undefined);
  }

  concluded(handle: number, code: number): void {
    const task = this.#runtime.dialogues.ownerOf(handle);
    const pending = task && this.#watches.get(task)?.pending;
    if (task) task.step = this.#runtime.step;
    pending?.get(handle)?.(code);
    pending?.delete(handle);
  }
}
