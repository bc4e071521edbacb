import { ApiCode, systemAnswer, type ApiCall } from '../../contract/boundary/api.ts';
import { ApiRequest, type ApiResult } from '../rtclib/api.ts';
import { answerOf } from './api-answer.ts';
import type { Runtime } from './runtime.ts';
import { ScopedPromise } from './scope.ts';
import type { GuestTask } from './task.ts';

/** HTTP requests. Each has a task, whose number is the request's id. */
export class Requests {
  readonly #runtime: Runtime;
  readonly #open = new Map<number, { task: GuestTask; undo: () => void }>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** `method` is the HTTP request's own. It differs from the handler's name when the `access` plugin is asked. */
  receive(id: number, call: ApiCall, method: string, isTraced: boolean): void {
    const { tasks, lifecycle, outbox } = this.#runtime;
    const task = tasks.create(id, '', isTraced);
    // A task that has finished may still return its answer. One that has failed will not.
    const undo = (): void => {
      if (task.endCode === 500 && this.#open.delete(id)) outbox.tell(['respond', id, systemAnswer(ApiCode.failed)]);
    };
    this.#open.set(id, { task, undo });
    tasks.hold(task, undo);
    tasks.run(
      task,
      () => {
        const api = (task.slp = lifecycle.apiFor(task));
        const result = api[call.method]
          ? api[call.method]?.(new ApiRequest(call, method), call.paras)
          : { code: ApiCode.noMethod };
        if (!result || !('then' in Object(result))) return this.#respond(id, result as ApiResult | undefined);
        return ScopedPromise.resolve(result)
          .then((value) => this.#respond(id, value))
          .catch((error: unknown) => {
            task.endCode = 500;
            undo();
            throw error;
          });
      },
      undefined,
    );
  }

  /** The host has given up waiting. */
  abandon(id: number): void {
    const task = this.#open.get(id)?.task;
    this.#open.delete(id);
    if (task) this.#runtime.tasks.finish(task);
  }

  #respond(id: number, result: ApiResult | undefined): void {
    const runtime = this.#runtime;
    const open = this.#open.get(id);
    if (!open) return;
    const { task, undo } = open;
    runtime.outbox.ask(['respond', id, answerOf(result, (why) => runtime.log('error', task, 'API: %s', [why]))]);
    this.#open.delete(id);
    runtime.tasks.letGo(task, undo);
  }
}
