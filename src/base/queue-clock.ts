import { systemClock, type Clock, type Timer } from './clock.ts';

/** A queue for a longer duration than this is closed as soon as it is empty, which bounds the empty queues. */
const LONGEST_KEPT_MS = 60_000;

/** A node of a circular doubly linked list, whose head is the queue itself. */
class Entry implements Timer {
  previous: Entry = this;
  next: Entry = this;
  readonly at: number;
  action: (() => void) | undefined;

  constructor(at: number, action?: () => void) {
    this.at = at;
    this.action = action;
  }

  cancel(): void {
    const { previous, next } = this;
    if (!this.action) return;
    this.action = undefined;
    previous.next = next;
    next.previous = previous;
    this.previous = this.next = this;
    if (previous === next && previous instanceof Queue) previous.emptied();
  }
}

/** The timers of one duration, which fall due in the order in which they were set. One real timer serves them all. */
class Queue extends Entry {
  readonly #ms: number;
  readonly #all: Map<number, Queue>;
  #timer: Timer;

  constructor(ms: number, all: Map<number, Queue>) {
    super(Infinity);
    this.#ms = ms;
    this.#all = all.set(ms, this);
    this.#timer = systemClock.after(ms, this.#fire);
  }

  add(action: () => void): Timer {
    const entry = new Entry(Math.ceil(performance.now()) + this.#ms, action);
    entry.previous = this.previous;
    entry.next = this;
    this.previous.next = this.previous = entry;
    return entry;
  }

  emptied(): void {
    if (this.#ms > LONGEST_KEPT_MS) this.close();
  }

  close(): void {
    this.#timer.cancel();
    if (this.#all.get(this.#ms) === this) this.#all.delete(this.#ms);
  }

  readonly #fire = (): void => {
    const now = performance.now();
    while (this.next.at <= now) {
      const { action } = this.next;
      this.next.cancel();
      action?.();
    }
    if (this.next === this) this.close();
    else this.#timer = systemClock.after(this.next.at - now, this.#fire);
  };
}

/**
 * The host's clock. Nearly every protocol timer is cancelled long before it is due. Setting and cancelling one here
 * takes a fraction of the time and memory of a Node timer.
 */
export class QueueClock implements Clock {
  readonly skew = 0;
  readonly #queues = new Map<number, Queue>();

  now(): number {
    return performance.now();
  }

  after(ms: number, action: () => void): Timer {
    // A queued timer may fire up to 1 ms late, which matters only for timers under 100 ms.
    if (ms < 100) return systemClock.after(ms, action);
    const whole = Math.ceil(ms);
    return (this.#queues.get(whole) ?? new Queue(whole, this.#queues)).add(action);
  }

  /** Cancels the queued timers, so that the process can exit. */
  close(): void {
    for (const queue of this.#queues.values()) queue.close();
  }
}
