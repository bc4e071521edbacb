/**
 * Times the turns of one worker thread, by the time in which the process runs. isolated-vm's own time-out goes by the
 * wall clock, so it would stop a healthy plugin as soon as a frozen container or a suspended machine woke up.
 *
 * The worker is blocked while a turn runs. So the watchdog is a small isolate of its own, on a thread of isolated-vm's,
 * and the two share a few numbers.
 */
import ivm from 'isolated-vm';

const TICK_MS = 10;
/** A tick that comes later than this has been held up by a pause, and counts as this long. */
const LONGEST_TICK_MS = 100;
const WATCHDOG_MIB = 8;

/** The places of the shared numbers. */
const Slot = {
  /** The running turn's serial number; 0 between turns; -1 once the watchdog has stopped the turn. */
  turn: 0,
  /** The serial number of the last turn that began. */
  lastTurn: 1,
  isolate: 2,
  /** After this many milliseconds the watchdog disposes of the isolate; 0 if it only counts. */
  limitMs: 3,
  /** How long the turn numbered `ranTurn` has run. */
  ranMs: 4,
  ranTurn: 5,
  /** 1 while the watchdog sleeps until it is woken. */
  isParked: 6,
  /** The worker changes this to wake the watchdog. */
  wake: 7,
  /** The worker changes this to make the watchdog return, so that it takes the calls that wait for it. */
  epoch: 8,
} as const;

/** Runs inside the watchdog's isolate, so it can use nothing from this module but its arguments. */
function watchdogOf(shared: Int32Array<SharedArrayBuffer>, slot: typeof Slot, tickMs: number, longestTickMs: number) {
  const isolates = new Map<number, ivm.Isolate>();
  const read = (place: number): number => Atomics.load(shared, place);

  function count(turn: number, ms: number): void {
    const ranMs = read(slot.ranTurn) === turn ? read(slot.ranMs) + Math.min(Math.max(ms, 0), longestTickMs) : 0;
    const [id, limitMs] = [read(slot.isolate), read(slot.limitMs)];
    Atomics.store(shared, slot.ranMs, ranMs);
    Atomics.store(shared, slot.ranTurn, turn);
    if (limitMs === 0 || ranMs < limitMs || Atomics.compareExchange(shared, slot.turn, turn, -1) !== turn) return;
    const isolate = isolates.get(id);
    if (isolate?.isDisposed === false) isolate.dispose();
  }

  function watch(epoch: number): void {
    for (let before = Date.now(), seen = 0; ;) {
      const wake = read(slot.wake);
      if (read(slot.epoch) !== epoch) return;
      const [now, turn] = [Date.now(), read(slot.turn)];
      if (turn > 0) count(turn, now - before);
      const mayPark = turn <= 0 && read(slot.lastTurn) === seen;
      Atomics.store(shared, slot.isParked, Number(mayPark));
      // A turn that began just before the flag was set has not woken us, so look once more.
      const isIdle = mayPark && read(slot.lastTurn) === seen;
      [before, seen] = [now, read(slot.lastTurn)];
      Atomics.wait(shared, slot.wake, wake, isIdle ? Infinity : tickMs);
    }
  }

  return (epoch: number, id: number, isolate?: ivm.Isolate): void => {
    if (isolate) isolates.set(id, isolate);
    else isolates.delete(id);
    watch(epoch);
  };
}

export class TurnWatchdog {
  readonly #shared = new Int32Array(new SharedArrayBuffer(4 * Object.keys(Slot).length));
  readonly #update: ivm.Reference<ReturnType<typeof watchdogOf>>;
  #serial = 0;

  constructor() {
    const context = new ivm.Isolate({ memoryLimit: WATCHDOG_MIB }).createContextSync();
    this.#update = context.evalClosureSync(
      `return (${watchdogOf.toString()})(new Int32Array($0), $1, $2, $3)`,
      [this.#shared.buffer, Slot, TICK_MS, LONGEST_TICK_MS],
      { arguments: { copy: true }, result: { reference: true } },
    ) as ivm.Reference<ReturnType<typeof watchdogOf>>;
  }

  /** How long the last turn has run, as of the watchdog's last tick. */
  get ranMs(): number {
    return Atomics.load(this.#shared, Slot.ranTurn) === this.#serial ? Atomics.load(this.#shared, Slot.ranMs) : 0;
  }

  /** Without an isolate, the watchdog forgets the one that had this id. */
  register(id: number, isolate?: ivm.Isolate): void {
    const epoch = Atomics.add(this.#shared, Slot.epoch, 1) + 1;
    this.#update.applyIgnored(undefined, [epoch, id, isolate as never]);
    this.#wake();
  }

  /** With a limit of 0 the watchdog only counts. */
  begin(id: number, limitMs: number): void {
    const shared = this.#shared;
    this.#serial = (this.#serial % 2 ** 30) + 1;
    shared[Slot.isolate] = id;
    shared[Slot.limitMs] = limitMs;
    Atomics.store(shared, Slot.turn, this.#serial);
    Atomics.store(shared, Slot.lastTurn, this.#serial);
    if (Atomics.load(shared, Slot.isParked) === 1) this.#wake();
  }

  /** Returns whether the watchdog has stopped the turn. */
  end(): boolean {
    return Atomics.exchange(this.#shared, Slot.turn, 0) === -1;
  }

  #wake(): void {
    Atomics.add(this.#shared, Slot.wake, 1);
    Atomics.notify(this.#shared, Slot.wake);
  }
}
