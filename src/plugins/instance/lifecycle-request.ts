import { afterRunning } from '../../../sandbox/platform/running-time.ts';
import type { Failure } from '../scope/failure.ts';

export type LifecycleResult = { value: string | null } | { failure: Failure };

/** The lifecycle step (`load`, `start` or `save`) that an instance has been told to take and has not finished. */
export class LifecycleRequest {
  current: 'load' | 'start' | 'save' | undefined;
  #resolve: ((result: LifecycleResult) => void) | undefined;
  #cancelDeadline: (() => void) | undefined;

  begin(step: NonNullable<LifecycleRequest['current']>): Promise<LifecycleResult> {
    this.current = step;
    return new Promise((resolve) => (this.#resolve = resolve));
  }

  /** Limits how long the step may go on waiting. Call when its turn has ended and the plugin still awaits something. */
  limitWait(ms: number): void {
    if (!this.current) return;
    const message = `it was still waiting after ${ms} ms (limits.startTime)`;
    this.#cancelDeadline ??= afterRunning(ms, () =>
      this.conclude({ failure: { kind: 'limit', message, limit: 'startTime' } }),
    );
  }

  conclude(result: LifecycleResult): void {
    this.#cancelDeadline?.();
    this.#resolve?.(result);
    this.current = this.#resolve = this.#cancelDeadline = undefined;
  }
}
