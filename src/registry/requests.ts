import { ApiCode, systemAnswer, type ApiAnswer, type ApiCall } from '../../sandbox/contract/api.ts';
import type { Version } from './version.ts';

/** The HTTP requests that one version has yet to answer. */
export class Requests {
  readonly #version: Version;
  readonly #open = new Map<number, (answer: ApiAnswer) => void>();

  constructor(version: Version) {
    this.#version = version;
  }

  get size(): number {
    return this.#open.size;
  }

  /** `id` is the number of the task that it makes. When `overdue` aborts, that task is ended. */
  pass(id: number, call: ApiCall, method: string, overdue: AbortSignal, isTraced: boolean): Promise<ApiAnswer> {
    overdue.addEventListener('abort', () => this.#open.delete(id) && this.#version.tell(['abandon', id]));
    this.#version.tell(['request', id, call, method, isTraced]);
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
