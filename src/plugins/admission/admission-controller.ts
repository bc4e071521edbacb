import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../../base/clock.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Owner } from '../../dialogue/interfaces.ts';
import { NO_SUCH_SLP, type Target } from '../../routing/target.ts';
import type { PluginInstance } from '../instance/plugin-instance.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import { AdmissionQueue } from './admission-queue.ts';

/** While a plugin sheds load, a dialogue waits only this share of `limits.queueTime`, and the queue is this short. */
const SHEDDING_QUEUE_TIME_SHARE = 1 / 20;
const SHEDDING_QUEUE_LENGTH = 256;

/**
 * Admits new dialogues no faster than the plugin can take them. The excess waits in the admission queue, outside the
 * instance's event queue, so it never delays the messages of calls in progress. Overload sheds these waiting dialogues.
 */
export class AdmissionController implements Target {
  /** While set, new dialogues wait. It starts out set, so that they wait for the first build. */
  isHeld = true;
  readonly #scope: PluginScope;
  readonly #nextInstance: () => PluginInstance | Refusal;
  readonly #queue = new AdmissionQueue();
  readonly #heldRequests = new Set<() => void>();
  #openedAt = 0;
  #shedAt = -Infinity;
  #timer: Timer | undefined;

  /** `nextInstance` returns the instance for the next dialogue, or the reason why there is no instance. */
  constructor(scope: PluginScope, nextInstance: () => PluginInstance | Refusal) {
    this.#scope = scope;
    this.#nextInstance = nextInstance;
  }

  /** The number of messages in the admission queue. */
  get waiting(): number {
    return this.#queue.size;
  }

  refusal(): Refusal | undefined {
    const { cpu, limits, reporter } = this.#scope;
    const instance = this.isHeld ? undefined : this.#nextInstance();
    if (instance && 'code' in instance) return instance;
    if (this.#queue.size + (instance?.sandbox.queued ?? 0) >= limits.queuedEvents)
      return reporter.overloaded('queuedEvents');
    if (instance && this.#queue.size >= SHEDDING_QUEUE_LENGTH && this.#isShedding) return this.#shed();
    return cpu.refusal() ?? instance?.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    const instance = this.isHeld || !this.#queue.isEmpty ? undefined : this.#nextInstance();
    if (instance && 'adopt' in instance && instance.sandbox.hasRoom) return instance.adopt(dialogue);
    this.#watchWaiting();
    return this.#queue.adopt(dialogue);
  }

  /** New dialogues wait until {@link open}, or until their transactions time out. */
  hold(): void {
    this.isHeld = true;
  }

  open(): void {
    if (this.isHeld) this.#openedAt = this.#scope.context.clock.now();
    this.isHeld = false;
    this.admit();
    for (const enter of this.#heldRequests) enter();
    this.#heldRequests.clear();
  }

  /** For an HTTP request: calls `enter` with the instance or a refusal, as soon as admission is not held. */
  whenOpen(givenUp: AbortSignal, enter: (instance: PluginInstance | Refusal) => void): void {
    const caller = (): void => enter(this.refusal() ?? this.#nextInstance());
    if (!this.isHeld) return caller();
    this.#heldRequests.add(caller);
    givenUp.addEventListener('abort', () => this.#heldRequests.delete(caller));
  }

  passAll(successor: Target): void {
    this.#queue.pass(() => successor.refusal() ?? successor);
  }

  refuseAll(refusal: Refusal): void {
    this.#queue.pass(() => refusal);
  }

  /** Call whenever the plugin may have room again. */
  admit(): void {
    if (this.isHeld) return;
    const { context, limits } = this.#scope;
    this.#queue.pass((since) => {
      const instance = this.#nextInstance();
      if ('code' in instance) return instance;
      const maxWait = limits.queueTime * (this.#isShedding ? SHEDDING_QUEUE_TIME_SHARE : 1);
      if (context.clock.now() - Math.max(since, this.#openedAt) >= maxWait) return this.#shed();
      if (!instance.roles.includes('slp')) return NO_SUCH_SLP;
      return instance.sandbox.hasRoom ? (instance.refusal() ?? instance) : undefined;
    });
    if (!this.#queue.isEmpty) return this.#watchWaiting();
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /**
   * True for half of `limits.queueTime` after a dialogue was shed. A burst may wait, since it passes. Under lasting
   * overload, a long queue would only delay every later dialogue.
   */
  get #isShedding(): boolean {
    const { context, limits } = this.#scope;
    return context.clock.now() - this.#shedAt < limits.queueTime / 2;
  }

  #shed(): Refusal {
    this.#shedAt = this.#scope.context.clock.now();
    return this.#scope.reporter.overloaded('queueTime');
  }

  /** Checks the queue on a timer, since a plugin that completes no turn never triggers {@link admit}. */
  #watchWaiting(): void {
    const { context, limits } = this.#scope;
    this.#timer ??= context.clock.after(Math.ceil(limits.queueTime / 8), () => {
      this.#timer = undefined;
      this.admit();
    });
  }
}
