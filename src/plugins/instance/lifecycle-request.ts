import type { Failure } from '../scope/failure.ts';

export type LifecycleResult = { value: string | null } | { failure: Failure };

/** The lifecycle step (`load`, `start` or `save`) that an instance has been told to take and has not finished. */
export class LifecycleRequest {
  current: 'load' | 'start' | 'save' | undefined;
  #resolve: ((result: LifecycleResult) => void) | undefined;
  #deadline: NodeJS.Timeout | undefined;

  begin(step: NonNullable<LifecycleRequest['current']>): Promise<LifecycleResult> {
    this.current = step;
    return new Promise((resolve) => (this.#resolve = resolve));
  }

  /** Limits how long the step may go on waiting. Call when its turn has ended and the plugin still awaits something. */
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
