import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Timer } from '../../base/clock.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Owner } from '../../dialogue/interfaces.ts';
import { NO_SUCH_SLP, type Target } from '../../routing/target.ts';
import type { PluginInstance } from '../instance/plugin-instance.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import { AdmissionQueue } from './admission-queue.ts';

/** Once a plugin has been found overloaded, dialogues wait this part of `limits.queueTime`, and only so many. */
const SHEDDING_QUEUE_TIME_SHARE = 1 / 20;
const SHEDDING_QUEUE_LENGTH = 256;

/**
 * Lets new dialogues into a plugin no faster than it can take them. The rest wait outside its queue, so the messages of
 * calls in progress never stand behind them; and they are what overload sheds.
 */
export class AdmissionController implements Target {
  /** At first, dialogues wait for the first build. */
  isHeld = true;
  readonly #scope: PluginScope;
  readonly #inside: () => PluginInstance | Refusal;
  readonly #queue = new AdmissionQueue();
  readonly #callers = new Set<() => void>();
  #openedAt = 0;
  #shedAt = -Infinity;
  #timer: Timer | undefined;

  /** `inside` gives the version for the next dialogue, or says why there is none. */
  constructor(scope: PluginScope, inside: () => PluginInstance | Refusal) {
    this.#scope = scope;
    this.#inside = inside;
  }

  /** The messages that wait. */
  get waiting(): number {
    return this.#queue.size;
  }

  refusal(): Refusal | undefined {
    const { cpu, limits, reporter } = this.#scope;
    const inside = this.isHeld ? undefined : this.#inside();
    if (inside && 'code' in inside) return inside;
    if (this.#queue.size + (inside?.sandbox.queued ?? 0) >= limits.queuedEvents)
      return reporter.overloaded('queuedEvents');
    if (inside && this.#queue.size >= SHEDDING_QUEUE_LENGTH && this.#isShedding) return this.#shed();
    return cpu.refusal() ?? inside?.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    const inside = this.isHeld || !this.#queue.isEmpty ? undefined : this.#inside();
    if (inside && 'adopt' in inside && inside.sandbox.hasRoom) return inside.adopt(dialogue);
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
    for (const enter of this.#callers) enter();
    this.#callers.clear();
  }

  /** For an HTTP request: gives it the version or a refusal, as soon as the door is not held. */
  whenOpen(givenUp: AbortSignal, enter: (inside: PluginInstance | Refusal) => void): void {
    const caller = (): void => enter(this.refusal() ?? this.#inside());
    if (!this.isHeld) return caller();
    this.#callers.add(caller);
    givenUp.addEventListener('abort', () => this.#callers.delete(caller));
  }

  passAll(heir: Target): void {
    this.#queue.pass(() => heir.refusal() ?? heir);
  }

  refuseAll(refusal: Refusal): void {
    this.#queue.pass(() => refusal);
  }

  /** Call whenever the plugin may have room again. */
  admit(): void {
    if (this.isHeld) return;
    const { context, limits } = this.#scope;
    this.#queue.pass((since) => {
      const inside = this.#inside();
      if ('code' in inside) return inside;
      const patience = limits.queueTime * (this.#isShedding ? SHEDDING_QUEUE_TIME_SHARE : 1);
      if (context.clock.now() - Math.max(since, this.#openedAt) >= patience) return this.#shed();
      if (!inside.roles.includes('slp')) return NO_SUCH_SLP;
      return inside.sandbox.hasRoom ? (inside.refusal() ?? inside) : undefined;
    });
    if (!this.#queue.isEmpty) return this.#watchWaiting();
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** A burst may wait, since it passes. A queue that has stood for too long would only delay all who come after. */
  get #isShedding(): boolean {
    const { context, limits } = this.#scope;
    return context.clock.now() - this.#shedAt < limits.queueTime / 2;
  }

  #shed(): Refusal {
    this.#shedAt = this.#scope.context.clock.now();
    return this.#scope.reporter.overloaded('queueTime');
  }

  /** A plugin that takes no turn gives no other occasion to look. */
  #watchWaiting(): void {
    const { context, limits } = this.#scope;
    this.#timer ??= context.clock.after(Math.ceil(limits.queueTime / 8), () => {
      this.#timer = undefined;
      this.admit();
    });
  }
}
