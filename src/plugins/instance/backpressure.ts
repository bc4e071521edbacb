import type { Sandbox } from '../../../sandbox/supervisor/sandbox.ts';
import type { Peer } from '../../dialogue/interfaces.ts';
import type { Failure } from '../scope/failure.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';

/** A queue smaller than this is not blamed when its tenant's buffers overflow. */
const SMALL_QUEUE_BYTES = 256 * 1024;

/** Bounds an instance's event queue. It pauses peers, because no event of a live dialogue may be dropped. */
export class Backpressure {
  readonly #scope: PluginScope;
  readonly #sandbox: Sandbox;
  #relief: { promise: Promise<void>; resolve: () => void; mark: number } | undefined;

  constructor(scope: PluginScope, sandbox: Sandbox) {
    this.#scope = scope;
    this.#sandbox = sandbox;
  }

  /** If a peer adds to a full queue, the host stops reading that peer until the events now queued have been handled. */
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

  /** Call after each turn, and when the instance has stopped. */
  relieve(): void {
    if (!this.#relief || this.#sandbox.posted - this.#sandbox.queued < this.#relief.mark) return;
    this.#relief.resolve();
    this.#relief = undefined;
  }

  /** Detects a plugin that fills its own queue faster than it empties it. Pausing a peer cannot stop that. */
  overflow(otherBytes: number): Failure | undefined {
    const { queued, queuedBytes } = this.#sandbox;
    const { limits, tenant } = this.#scope;
    // The bound allows for a legitimate peak, in which every timer fires and every dialogue ends at once.
    if (queued > 2 * limits.queuedEvents + limits.timers + 3 * limits.dialogues)
      return { kind: 'limit', message: 'it has flooded its own queue (limits.queuedEvents)', limit: 'queuedEvents' };
    if (tenant.quota.fullness > 2 && queuedBytes + otherBytes > SMALL_QUEUE_BYTES)
      return { kind: 'limit', message: "it has flooded the host's memory (limits.buffers)", limit: 'buffers' };
    return undefined;
  }
}
