import type { Sandbox } from '../../../sandbox/supervisor/sandbox.ts';
import type { Peer } from '../../dialogue/interfaces.ts';
import type { Failure } from '../scope/failure.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';

/** A queue smaller than this is not what has filled its tenant's buffers. */
const SMALL_QUEUE_BYTES = 256 * 1024;

/** Bounds a version's queue, from which no event of a live dialogue can be dropped. */
export class Backpressure {
  readonly #scope: PluginScope;
  readonly #sandbox: Sandbox;
  #relief: { promise: Promise<void>; resolve: () => void; mark: number } | undefined;

  constructor(scope: PluginScope, sandbox: Sandbox) {
    this.#scope = scope;
    this.#sandbox = sandbox;
  }

  /** A peer that adds to a full queue is not read again until what is in the queue now has been handled. */
  posted(peer: Peer): void {
    const { queued, queuedBytes, posted } = this.#sandbox;
    const { limits, tenant, reporter } = this.#scope;
    const isLarge = queuedBytes > tenant.settings.limits.buffers / 4;
    if (queued <= limits.queuedEvents && !isLarge) return;
    if (isLarge) tenant.limitHit('buffers');
    else reporter.limitHit('queuedEvents');
    if (!this.#relief) {
      const relief: PromiseWithResolvers<void> = Promise.withResolvers();
      this.#relief = { ...relief, mark: posted };
    }
    peer.pause(this.#relief.promise);
  }

  /** Call after each turn, and when the version has gone. */
  relieve(): void {
    if (!this.#relief || this.#sandbox.posted - this.#sandbox.queued < this.#relief.mark) return;
    this.#relief.resolve();
    this.#relief = undefined;
  }

  /** A plugin can feed its own queue faster than it empties it, and there is nobody to pause for that. */
  overflow(otherBytes: number): Failure | undefined {
    const { queued, queuedBytes } = this.#sandbox;
    const { limits, tenant } = this.#scope;
    // Honest peaks fit: every timer firing, and every dialogue ending, at once.
    if (queued > 2 * limits.queuedEvents + limits.timers + 3 * limits.dialogues)
      return { kind: 'limit', message: 'it has flooded its own queue (limits.queuedEvents)', limit: 'queuedEvents' };
    if (tenant.quota.fullness > 2 && queuedBytes + otherBytes > SMALL_QUEUE_BYTES)
      return { kind: 'limit', message: "it has flooded the host's memory (limits.buffers)", limit: 'buffers' };
    return undefined;
  }
}
