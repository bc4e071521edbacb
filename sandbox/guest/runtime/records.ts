import type { CreditEvent, CreditOutcome, RecordOrder } from '../../contract/boundary/records.ts';
import type { CallRecord } from '../rtclib/records.ts';
import type { Runtime } from './runtime.ts';
import { ScopedPromise } from './scope.ts';

/** The guest's side of the call records that the host keeps. */
export class Records {
  readonly #runtime: Runtime;
  readonly #listeners = new Map<number, (what: CreditOutcome | CreditEvent) => void>();
  #lastId = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  open(): CallRecord {
    const { outbox, tasks, dialogues } = this.#runtime;
    const { scope } = tasks;
    const { task } = scope;
    const id = ++this.#lastId;
    let isOpen = true;
    let credit: Promise<CreditOutcome> | undefined;
    const order = (...order: RecordOrder): void => {
      if (isOpen) outbox.ask(['record', id, order]);
    };
    const close = (cause: string): void => {
      if (isOpen) outbox.tell(['record', id, ['close', cause]]);
      isOpen = false;
      this.#listeners.get(id)?.('notRequired');
      this.#listeners.delete(id);
    };
    const undo = (): void => close(task.endCode === 500 ? 'taskFailed' : 'taskEnded');

    order('open', task.number);
    // It does not keep the task alive, except while it waits for credit.
    task.weakHolds++;
    tasks.hold(task, undo);
    return {
      describe: (details) => order('describe', details),
      answered: (dialogueId) => order('answered', dialogues.handleOf(dialogueId)),
      release: () => order('release'),
      close(cause) {
        close(cause);
        if (task.undos?.has(undo)) task.weakHolds--;
        tasks.letGo(task, undo);
      },
      reserve: (request, onEvent) =>
        (credit ??= new ScopedPromise((resolve) => {
          if (!isOpen) return resolve('notRequired');
          const waiting = (): void => undefined;
          order('reserve', request);
          tasks.hold(task, waiting);
          this.#listeners.set(id, (what) => {
            if (what === 'reauthorised' || what === 'stopped' || what === 'cutOff')
              return onEvent && tasks.run(scope, onEvent, what);
            tasks.letGo(task, waiting);
            task.step = this.#runtime.step;
            resolve(what);
          });
        })),
    };
  }

  tell(id: number, what: CreditOutcome | CreditEvent): void {
    this.#listeners.get(id)?.(what);
  }
}
