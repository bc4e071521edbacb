import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Timer } from '../clock.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import { NO_SUCH_SLP, type Target } from '../router/inbound.ts';
import { Lobby } from '../router/lobby.ts';
import type { Resources } from './resources.ts';
import type { Version } from './version.ts';

/** Once a plugin has been found overloaded, dialogues wait this part of `limits.queueTime`, and only so many. */
const SHEDDING_PATIENCE = 1 / 20;
const SHEDDING_LOBBY = 256;

/**
 * Lets new dialogues into a plugin no faster than it can take them. The rest wait outside its queue, so the messages of
 * calls in progress never stand behind them; and they are what overload sheds.
 */
export class Door implements Target {
  /** At first, dialogues wait for the first build. */
  isHeld = true;
  readonly #plugin: Resources;
  readonly #inside: () => Version | Refusal;
  readonly #lobby = new Lobby();
  readonly #callers = new Set<() => void>();
  #openedAt = 0;
  #shedAt = -Infinity;
  #timer: Timer | undefined;

  /** `inside` gives the version for the next dialogue, or says why there is none. */
  constructor(plugin: Resources, inside: () => Version | Refusal) {
    this.#plugin = plugin;
    this.#inside = inside;
  }

  /** The messages that wait. */
  get waiting(): number {
    return this.#lobby.size;
  }

  refusal(): Refusal | undefined {
    const { cpu, limits, reporter } = this.#plugin;
    const inside = this.isHeld ? undefined : this.#inside();
    if (inside && 'code' in inside) return inside;
    if (this.#lobby.size + (inside?.sandbox.queued ?? 0) >= limits.queuedEvents)
      return reporter.overloaded('queuedEvents');
    if (inside && this.#lobby.size >= SHEDDING_LOBBY && this.#isShedding) return this.#shed();
    return cpu.refusal() ?? inside?.refusal();
  }

  adopt(dialogue: Dialogue): Owner {
    const inside = this.isHeld || !this.#lobby.isEmpty ? undefined : this.#inside();
    if (inside && 'adopt' in inside && inside.sandbox.hasRoom) return inside.adopt(dialogue);
    this.#watchWaiting();
    return this.#lobby.adopt(dialogue);
  }

  /** New dialogues wait until {@link open}, or until their transactions time out. */
  hold(): void {
    this.isHeld = true;
  }

  open(): void {
    if (this.isHeld) this.#openedAt = this.#plugin.context.clock.now();
    this.isHeld = false;
    this.admit();
    for (const enter of this.#callers) enter();
    this.#callers.clear();
  }

  /** For an HTTP request: gives it the version or a refusal, as soon as the door is not held. */
  whenOpen(givenUp: AbortSignal, enter: (inside: Version | Refusal) => void): void {
    const caller = (): void => enter(this.refusal() ?? this.#inside());
    if (!this.isHeld) return caller();
    this.#callers.add(caller);
    givenUp.addEventListener('abort', () => this.#callers.delete(caller));
  }

  passAll(heir: Target): void {
    this.#lobby.pass(() => heir.refusal() ?? heir);
  }

  refuseAll(refusal: Refusal): void {
    this.#lobby.pass(() => refusal);
  }

  /** Call whenever the plugin may have room again. */
  admit(): void {
    if (this.isHeld) return;
    const { context, limits } = this.#plugin;
    this.#lobby.pass((since) => {
      const inside = this.#inside();
      if ('code' in inside) return inside;
      const patience = limits.queueTime * (this.#isShedding ? SHEDDING_PATIENCE : 1);
      if (context.clock.now() - Math.max(since, this.#openedAt) >= patience) return this.#shed();
      if (!inside.roles.includes('slp')) return NO_SUCH_SLP;
      return inside.sandbox.hasRoom ? (inside.refusal() ?? inside) : undefined;
    });
    if (!this.#lobby.isEmpty) return this.#watchWaiting();
    this.#timer?.cancel();
    this.#timer = undefined;
  }

  /** A burst may wait, since it passes. A queue that has stood for too long would only delay all who come after. */
  get #isShedding(): boolean {
    const { context, limits } = this.#plugin;
    return context.clock.now() - this.#shedAt < limits.queueTime / 2;
  }

  #shed(): Refusal {
    this.#shedAt = this.#plugin.context.clock.now();
    return this.#plugin.reporter.overloaded('queueTime');
  }

  /** A plugin that takes no turn gives no other occasion to look. */
  #watchWaiting(): void {
    const { context, limits } = this.#plugin;
    this.#timer ??= context.clock.after(Math.ceil(limits.queueTime / 8), () => {
      this.#timer = undefined;
      this.admit();
    });
  }
}
