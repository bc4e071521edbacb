import { ApiCode, systemAnswer, type ApiAnswer, type ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import type { PluginInstance } from './plugin-instance.ts';

/** The HTTP requests that one instance has yet to answer. */
export class HttpRequests {
  readonly #instance: PluginInstance;
  readonly #open = new Map<number, (answer: ApiAnswer) => void>();

  constructor(instance: PluginInstance) {
    this.#instance = instance;
  }

  get size(): number {
    return this.#open.size;
  }

  /** Passes a request to a new task with the number `id`. When `overdue` aborts, that task is ended. */
  pass(id: number, call: ApiCall, method: string, overdue: AbortSignal, isTraced: boolean): Promise<ApiAnswer> {
    overdue.addEventListener('abort', () => this.#open.delete(id) && this.#instance.tell(['abandon', id]));
    this.#instance.tell(['request', id, call, method, isTraced]);
    return new Promise((resolve) => this.#open.set(id, resolve));
  }

  answer(id: number, answer: ApiAnswer): void {
    this.#open.get(id)?.(answer);
    this.#open.delete(id);
  }

  failAll(): void {
    for (const id of this.#open.keys()) this.answer(id, systemAnswer(ApiCode.failed));
  }
}
