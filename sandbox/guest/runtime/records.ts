import type { CreditEvent, CreditOutcome, CreditRequest, RecordOrder } from '../../contract/boundary/records.ts';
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
    const { outbox, tasks } = this.#runtime;
    const id = ++this.#lastId;
    outbox.ask(['record', id, ['open', tasks.scope.task.number]]);
    return this.adopt(id);
  }

  /** Gives the running task a record that the host has under this id. The host ignores an id that it does not know. */
  adopt(id: number): CallRecord {
    const { outbox, tasks, dialogues } = this.#runtime;
    const { scope } = tasks;
    const { task } = scope;
    let isOpen = true;
    let credit: Promise<CreditOutcome> | undefined;
    let decide: ((outcome: CreditOutcome) => void) | undefined;
    let onEvent: ((event: CreditEvent) => unknown) | undefined;
    const order = (...order: RecordOrder): void => {
      if (isOpen) outbox.ask(['record', id, order]);
    };
    const close = (cause: string): void => {
      if (isOpen) outbox.tell(['record', id, ['close', cause]]);
      isOpen = false;
      decide?.('notRequired');
      this.#listeners.delete(id);
    };
    const undo = (): void => close(task.endCode === 500 ? 'taskFailed' : 'taskEnded');
    const hear = (what: CreditOutcome | CreditEvent): void => {
      if (what !== 'reauthorised' && what !== 'stopped' && what !== 'cutOff') decide?.(what);
      else if (onEvent) tasks.run(scope, onEvent, what);
    };
    const listen = (listener: typeof onEvent): void => {
      if (!isOpen) return;
      this.#listeners.set(id, hear);
      if (listener && !onEvent) task.silentHolds--;
      onEvent = listener ?? onEvent;
      tasks.touch(task);
    };
    const ask = (op: 'reserve' | 'reserveAgain', request: CreditRequest, listener?: typeof onEvent) =>
      new ScopedPromise<CreditOutcome>((resolve) => {
        if (!isOpen) return resolve('notRequired');
        const waiting = (): void => undefined;
        order(op, request);
        tasks.hold(task, waiting);
        listen(listener);
        decide = (outcome) => {
          tasks.letGo(task, waiting);
          task.step = this.#runtime.step;
          resolve(outcome);
        };
      });
    // An open record does not keep its task alive, except while it waits for credit.
    task.weakHolds++;
    task.silentHolds++;
    tasks.hold(task, undo);
    return {
      describe: (details) => order('describe', details),
      answered: (dialogueId: string, callee?: string) =>
        order('answered', dialogues.handleOf(dialogueId), callee === undefined ? null : dialogues.handleOf(callee)),
      release: () => order('release'),
      listen,
      close(cause) {
        close(cause);
        if (!task.undos?.has(undo)) return;
        task.weakHolds--;
        if (!onEvent) task.silentHolds--;
        tasks.letGo(task, undo);
      },
      reserve: (request, listener) => (credit ??= ask('reserve', request, listener)),
      // One question at a time, so that no outcome is taken for that of another.
      reserveAgain: (request) =>
        (credit = credit ? credit.then(() => ask('reserveAgain', request)) : ask('reserve', request)),
    };
  }

  tell(id: number, what: CreditOutcome | CreditEvent): void {
    this.#listeners.get(id)?.(what);
  }
}
