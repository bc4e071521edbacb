import type { Command } from '../contract/boundary/turn.ts';
import { isTurn, ReplyKind, RequestKind, type Frame } from '../runner/frames.ts';
import { parseCommands } from './commands.ts';
import type { Fault } from './fault.ts';
import { REPLY_OVERHEAD, type Link, type LinkClient } from './link.ts';
import type { Runner } from './runner.ts';
import { Window } from './window.ts';

export interface TurnLimits {
  timeMs: number;
  commands: number;
  bytes: number;
  /** See `RequestKind.tracedTurn`. */
  isTraced: boolean;
}

export interface SandboxClient {
  /** Whether the isolate only finishes old work. Such an isolate is unloaded before its runner runs out of memory. */
  readonly isDraining: boolean;
  /** The bytes of queued events are counted against this quota. */
  readonly quota: { bytes: number };
  /** How long the next turn must wait; 0 if it need not. */
  restMs(): number;
  /** Asked before each turn. */
  turnLimits(): TurnLimits;
  /** The commands are well formed. The client must still check that the plugin is allowed to give them. */
  execute(commands: Command[]): void;
  /** A turn is over. `hostSeconds` is what its commands have cost the main thread. */
  observe(wallSeconds: number, cpuSeconds: number, hostSeconds: number): void;
  /** Asks a draining client to dispose of its isolate now. */
  unload(): void;
  /** The isolate is gone. */
  failed(fault: Fault): void;
}

interface Turn {
  limits: TurnLimits;
  events: number;
}

/** A batch of this size is sent at once, so that the isolate works on it while the host reads more input. */
const BATCH_EVENTS = 128;
const BATCH_LENGTH = 512 * 1024;
/** How many turns may be running or waiting in the link, provided that the last turn was quick. */
const PIPELINE_DEPTH = 4;
const BATCH_DELAY_MS = 4;
const QUICK_TURN_MS = 20;
const BUSY_HALF_LIFE_MS = 1000;
/** If a turn's commands seem to take the main thread longer than this, the process was paused meanwhile. */
const LONGEST_HOST_MS = 500;

let lastIsolate = 0;

/** One isolate, as the host sees it. Events are queued here, and sent to the isolate in batches. */
export class Sandbox implements LinkClient {
  heapBytes = 0;
  queuedBytes = 0;
  /** The total number of events posted so far. */
  posted = 0;
  readonly runner: Runner;
  readonly #id = ++lastIsolate;
  readonly #link: Link | undefined;
  readonly #client: SandboxClient;
  readonly #memoryMiB: number;
  /** The requests that the runner has yet to answer, oldest first. */
  readonly #underWay: Turn[] = [];
  readonly #window = new Window();
  #depth = 1;
  #throttleTimer: NodeJS.Timeout | undefined;
  #queue: string[] = [];
  /** The number of queued events up to and including the last urgent one. */
  #urgent = 0;
  #batchTimer: NodeJS.Timeout | undefined;
  /** Events that the guest has been given but has not reached yet. */
  #backlog = 0;
  #inTurns = 0;
  #isScheduled = false;
  #isGone = false;
  #busyMs = 0;
  #lastTurnAt = 0;

  /** `script` is a `PluginScript` as JSON. The new isolate avoids the thread of its `predecessor`. */
  constructor(runner: Runner, script: Uint8Array, memoryBytes: number, client: SandboxClient, predecessor?: Sandbox) {
    this.runner = runner;
    this.#client = client;
    this.#memoryMiB = Math.ceil(memoryBytes / 2 ** 20);
    const limits = client.turnLimits();
    this.#underWay.push({ limits, events: 0 });
    this.#link = runner.chooseLink(predecessor);
    this.#link?.clients.add(this);
    this.#link?.request(this, RequestKind.create, [this.#id, limits.timeMs, this.#memoryMiB], script);
    if (!this.#link)
      setImmediate(() => this.evicted({ kind: 'runnerLost', message: `its runner ${runner.name} could not start` }));
  }

  /** The events that the plugin has yet to handle. */
  get queued(): number {
    return this.#queue.length + this.#inTurns + this.#backlog;
  }

  /** Whether an event posted now would be handled soon. */
  get hasRoom(): boolean {
    return this.queued < this.#window.size;
  }

  get isDraining(): boolean {
    return this.#client.isDraining;
  }

  get busyMs(): number {
    return this.#busyMs / 2 ** ((performance.now() - this.#lastTurnAt) / BUSY_HALF_LIFE_MS);
  }

  /**
   * Queues an `Event`. It is given as JSON, so that a client's text can be passed on without serialising it again. With
   * `mayWait`, the event waits up to 4 ms to share a turn with others.
   */
  post(event: string, mayWait = false): void {
    if (this.#isGone) return;
    if (!mayWait) this.#urgent = this.#queue.length + 1;
    this.posted++;
    this.#hold(event.length);
    if (this.#queue.push(event) >= BATCH_EVENTS) this.#startTurns(BATCH_EVENTS);
    this.#schedule();
  }

  dispose(): void {
    if (this.#isGone) return;
    this.#leave();
    this.#link?.request(undefined, RequestKind.dispose, [this.#id, this.#client.turnLimits().timeMs, 0]);
  }

  replied({ kind, numbers: [wallMicros, cpuMicros, heapKiB], payload }: Frame, requestKind: number): void {
    const turn = this.#underWay.shift();
    if (this.#isGone || !turn) return;
    this.heapBytes = heapKiB * 1024;
    this.#busyMs = this.busyMs + wallMicros / 1000;
    this.#lastTurnAt = performance.now();
    this.#inTurns -= turn.events;
    this.#depth = wallMicros < QUICK_TURN_MS * 1000 ? PIPELINE_DEPTH : 1;
    const arrivedAt = this.#lastTurnAt;
    if (kind !== ReplyKind.ok) this.#fail(this.#faultOf(kind, payload.toString(), turn.limits));
    else if (isTurn(requestKind)) this.#conclude(turn, payload, wallMicros / 1000);
    if (isTurn(requestKind))
      this.#client.observe(
        wallMicros / 1e6,
        cpuMicros / 1e6,
        Math.min(performance.now() - arrivedAt, LONGEST_HOST_MS) / 1000,
      );
    this.#schedule();
  }

  #conclude({ limits, events }: Turn, reply: Buffer, wallMs: number): void {
    const commands = parseCommands(reply, limits.commands);
    if (typeof commands === 'string') return this.#fail({ kind: 'protocol', message: commands });
    const [, , , backlog] = commands.at(-1) as Extract<Command, ['status', ...unknown[]]>;
    this.#window.observe(events + this.#backlog - backlog, wallMs);
    this.#backlog = backlog;
    this.#client.execute(commands);
  }

  unload(): void {
    this.#client.unload();
  }

  evicted(fault: Fault): void {
    if (this.#isGone) return;
    this.#leave();
    this.#client.failed(fault);
  }

  /** A partial batch is sent once the event loop has read every socket that is ready. */
  #schedule(): void {
    if (this.#isScheduled || this.#queue.length + this.#backlog === 0) return;
    if (this.#urgent + this.#backlog === 0)
      return void (this.#batchTimer ??= setTimeout(this.#flushDelayed, BATCH_DELAY_MS));
    this.#isScheduled = true;
    setImmediate(() => {
      this.#isScheduled = false;
      this.#startTurns(1);
    });
  }

  readonly #flushDelayed = (): void => {
    this.#batchTimer = undefined;
    this.#urgent = this.#queue.length;
    this.#startTurns(1);
  };

  #startTurns(leastEvents: number): void {
    while (!this.#isGone && !this.#throttleTimer && this.#underWay.length < (this.#backlog > 0 ? 1 : this.#depth)) {
      // Each turn has a fixed cost, so while one is under way only a full batch starts another.
      const least = this.#underWay.length > 0 ? BATCH_EVENTS : leastEvents;
      if (this.#backlog === 0 && this.#queue.length < least) return;
      if (this.#throttle()) return;
      // While the guest has a backlog it gets no new events. They stay in our queue, where the quota counts them.
      const batch = this.#backlog > 0 ? [] : this.#takeBatch();
      const limits = this.#client.turnLimits();
      this.#underWay.push({ limits, events: batch.length });
      this.#inTurns += batch.length;
      this.#link?.request(
        this,
        limits.isTraced ? RequestKind.tracedTurn : RequestKind.turn,
        [this.#id, limits.timeMs, limits.bytes + REPLY_OVERHEAD],
        `[${batch.join(',')}]`,
      );
    }
  }

  #takeBatch(): string[] {
    const queue = this.#queue;
    let count = 0;
    let length = 0;
    for (const event of queue) {
      length += event.length;
      if (++count === BATCH_EVENTS || length >= BATCH_LENGTH) break;
    }
    this.#hold(-length);
    this.#urgent = Math.max(this.#urgent - count, 0);
    return queue.splice(0, count);
  }

  #hold(bytes: number): void {
    this.queuedBytes += bytes;
    this.#client.quota.bytes += bytes;
  }

  #throttle(): boolean {
    const ms = this.#client.restMs();
    if (ms <= 0) return false;
    this.#throttleTimer = setTimeout(() => {
      this.#throttleTimer = undefined;
      this.#startTurns(1);
    }, ms);
    return true;
  }

  #faultOf(kind: number, text: string, limits: TurnLimits): Fault {
    const stack = text.includes('\n') ? text : undefined;
    switch (kind) {
      case ReplyKind.timeout:
        return { kind: 'turnTime', message: `it ran for more than ${limits.timeMs} ms without a pause`, stack };
      case ReplyKind.paused:
        return { kind: 'runnerLost', message: `its runner ${this.runner.name} was paused in the middle of a turn` };
      case ReplyKind.outOfMemory:
        return { kind: 'memory', message: `it took more than ${this.#memoryMiB} MiB of heap` };
      case ReplyKind.tooLong:
        return { kind: 'turnBytes', message: `it gave more than ${limits.bytes} bytes in one turn` };
      default:
        return { kind: 'protocol', message: text.split('\n', 1).join(), stack };
    }
  }

  #fail(fault: Fault): void {
    this.dispose();
    this.#client.failed(fault);
  }

  #leave(): void {
    this.#isGone = true;
    clearTimeout(this.#throttleTimer);
    clearTimeout(this.#batchTimer);
    this.#hold(-this.queuedBytes);
    this.#queue = [];
    this.#backlog = this.#inTurns = this.heapBytes = 0;
    this.#link?.clients.delete(this);
  }
}
