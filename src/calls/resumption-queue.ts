import type { Clock, Timer } from '../base/clock.ts';
import type { Call } from './call.ts';

/** A call that ends while it waits is still offered for this long. The longest pause before a restart is 10 s. */
const ENDED_CALL_MS = 60_000;
/** After this many, a call is taken to be what makes the plugin fail, and is offered no more. */
const MAX_FAILED_RESUMES = 3;

/** An instance, as far as it takes calls of an earlier one. */
export interface Resumer {
  /** Returns `false` if it has no room for the call just now. */
  resume(call: Call): boolean;
}

/** Gives the instance that now runs this shard of the plugin, if one does. */
export type FindResumer = (shard: number) => Resumer | undefined;

/** The calls of a plugin with `onFailure: keep` that have lost their instance. The host relays them while they wait. */
export class ResumptionQueue {
  readonly #clock: Clock;
  readonly #findResumer: FindResumer;
  /** Each shard's calls, oldest first. One that has ended has the timer that drops it. */
  readonly #byShard = new Map<number, Map<Call, Timer | undefined>>();

  constructor(clock: Clock, findResumer: FindResumer) {
    this.#clock = clock;
    this.#findResumer = findResumer;
  }

  get isEmpty(): boolean {
    return this.#byShard.size === 0;
  }

  add(call: Call): void {
    if (call.failedResumes >= MAX_FAILED_RESUMES) return call.save(undefined);
    const calls = this.#byShard.get(call.shard) ?? new Map<Call, Timer | undefined>();
    this.#byShard.set(call.shard, calls.set(call, undefined));
    if (call.isOver) this.ended(call);
  }

  /** A plugin that has saved nothing in a call has nothing to do at its end. */
  ended(call: Call): void {
    const calls = this.#byShard.get(call.shard);
    if (!calls?.has(call)) return;
    if (call.saved === undefined) this.#drop(call);
    else calls.set(call, calls.get(call) ?? this.#clock.after(ENDED_CALL_MS, () => this.#drop(call)));
  }

  offer(): void {
    for (const [shard, calls] of this.#byShard) {
      const resumer = this.#findResumer(shard);
      for (const call of calls.keys()) {
        if (!resumer?.resume(call)) break;
        this.#remove(call, shard);
      }
    }
  }

  clear(): void {
    for (const calls of this.#byShard.values()) for (const call of calls.keys()) this.#drop(call);
  }

  #drop(call: Call): void {
    this.#remove(call, call.shard);
    call.save(undefined);
  }

  #remove(call: Call, shard: number): void {
    const calls = this.#byShard.get(shard);
    calls?.get(call)?.cancel();
    calls?.delete(call);
    if (calls?.size === 0) this.#byShard.delete(shard);
  }
}
