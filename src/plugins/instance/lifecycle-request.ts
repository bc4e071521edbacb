import type { Failure } from '../scope/failure.ts';

export type LifecycleResult = { value: string | null } | { failure: Failure };

/** The step of its life that a version has been told to take, and has yet to conclude. */
export class LifecycleRequest {
  current: 'load' | 'start' | 'save' | undefined;
  #resolve: ((result: LifecycleResult) => void) | undefined;
  #deadline: NodeJS.Timeout | undefined;

  begin(step: NonNullable<LifecycleRequest['current']>): Promise<LifecycleResult> {
    this.current = step;
    return new Promise((resolve) => (this.#resolve = resolve));
  }

  /** The step has had its turn, and now awaits something. */
  limitWait(ms: number): void {
    if (!this.current) return;
    const message = `it was still waiting after ${ms} ms (limits.startTime)`;
    this.#deadline ??= setTimeout(() => this.conclude({ failure: { kind: 'limit', message, limit: 'startTime' } }), ms);
  }

  conclude(result: LifecycleResult): void {
    clearTimeout(this.#deadline);
    this.#resolve?.(result);
    this.current = this.#resolve = this.#deadline = undefined;
  }
}
