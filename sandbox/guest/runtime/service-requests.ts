import type { ServiceFailure, Services } from '../../contract/boundary/services.ts';
import type { AbortSignal } from '../globals/abort.ts';
import type { Runtime } from './runtime.ts';
import { ScopedPromise } from './scope.ts';
import type { GuestTask } from './task.ts';

interface Pending {
  task: GuestTask;
  conclude: (error: ServiceFailure | null, result: unknown) => void;
}

/**
 * The plugin's requests to the host's services. A request keeps its task alive. If the task is ended anyway, the
 * request still runs to completion.
 */
export class ServiceRequests {
  readonly #runtime: Runtime;
  readonly #all = new Map<number, Pending>();
  #lastId = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  make<Name extends keyof Services>(
    service: Name,
    call: Services[Name]['call'],
    signal?: AbortSignal | null,
  ): Promise<Services[Name]['result']> {
    const { outbox, tasks } = this.#runtime;
    const { task } = tasks.scope;
    const id = ++this.#lastId;
    // Made now, while the stack still shows the author's line.
    const { stack = '' } = new Error();
    return new ScopedPromise((resolve, reject: (reason: unknown) => void) => {
      signal?.throwIfAborted();
      outbox.ask(['call', id, service, call, task.number]);
      const undo = (): void => undefined;
      const forget = (): void => {
        this.#all.delete(id);
        signal?.removeEventListener('abort', abort);
        tasks.letGo(task, undo);
      };
      const abort = (): void => {
        forget();
        outbox.tell(['abort', id]);
        reject(signal?.reason);
      };
      const conclude: Pending['conclude'] = (error, result) => {
        forget();
        if (error) reject(exception(error, stack));
        else resolve(result as Services[Name]['result']);
      };
      this.#all.set(id, { task, conclude });
      tasks.hold(task, undo);
      signal?.addEventListener('abort', abort);
    });
  }

  ownerOf(id: number): GuestTask | undefined {
    return this.#all.get(id)?.task;
  }

  reply(id: number, error: ServiceFailure | null, result: unknown): void {
    const pending = this.#all.get(id);
    if (!pending) return;
    pending.task.step = this.#runtime.step;
    pending.conclude(error, result);
  }
}

function exception({ name, message }: ServiceFailure, stack: string): Error {
  const error =
    name === 'TimeoutError' ? new DOMException(message, name) : new { Error, TypeError, RangeError }[name](message);
  return Object.assign(error, { stack: stack.replace(/^.*/, () => `${name}: ${message}`) });
}
