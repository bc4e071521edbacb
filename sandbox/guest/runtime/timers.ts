import type { Runtime } from './runtime.ts';
import type { Scope } from './scope.ts';

interface GuestTimer {
  scope: Scope;
  action: () => unknown;
  /** Set for an interval. */
  everyMs: number | undefined;
  isWeak: boolean;
  cancel: () => void;
}

/** The plugin's timers. The host's clock runs them; each belongs to the task that set it. */
export class Timers {
  readonly #runtime: Runtime;
  readonly #all = new Map<number, GuestTimer>();
  #lastId = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  /** A `weak` timer fires once, and does not keep its task alive. */
  set(action: () => unknown, delay: unknown, kind: 'once' | 'repeating' | 'weak'): number {
    const { outbox, tasks, setup } = this.#runtime;
    if (this.#all.size >= setup.limits.timers) throw outbox.overLimit('timers', 'timers');
    const ms = Math.min(Math.max(Math.ceil(Number(delay)) || 0, 1), Number.MAX_SAFE_INTEGER);
    const id = ++this.#lastId;
    const { scope } = tasks;
    const cancel = (): void => {
      this.#all.delete(id);
      outbox.tell(['clearTimer', id]);
    };
    outbox.ask(['setTimer', id, ms, scope.task.number]);
    this.#all.set(id, {
      scope,
      action,
      everyMs: kind === 'repeating' ? ms : undefined,
      isWeak: kind === 'weak',
      cancel,
    });
    if (kind === 'weak') scope.task.weakHolds++;
    tasks.hold(scope.task, cancel);
    return id;
  }

  clear(id: unknown): void {
    const timer = this.#all.get(id as number);
    if (!timer) return;
    timer.cancel();
    this.#letGo(timer);
  }

  ownerOf(id: number): Scope['task'] | undefined {
    return this.#all.get(id)?.scope.task;
  }

  fire(id: number): void {
    const { outbox, tasks } = this.#runtime;
    const timer = this.#all.get(id);
    if (!timer) return;
    if (timer.everyMs === undefined) {
      this.#all.delete(id);
      this.#letGo(timer);
    } else {
      outbox.tell(['setTimer', id, timer.everyMs, timer.scope.task.number]);
    }
    tasks.run(timer.scope, timer.action, undefined);
  }

  #letGo({ scope: { task }, isWeak, cancel }: GuestTimer): void {
    if (isWeak) task.weakHolds--;
    this.#runtime.tasks.letGo(task, cancel);
  }
}
