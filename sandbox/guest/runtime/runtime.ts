import type { ConfFiles, Event, LogLevel, Setup } from '../../contract/boundary/turn.ts';
import { skewDate, wallClock } from '../globals/date.ts';
import { Calls } from './calls.ts';
import { Dialogues } from './dialogues.ts';
import { format } from './format.ts';
import { Lifecycle, type PluginCode } from './lifecycle.ts';
import { Meters } from './meters.ts';
import { Outbox } from './outbox.ts';
import { Random } from './random.ts';
import { Records } from './records.ts';
import { Relids } from './relids.ts';
import { Requests } from './requests.ts';
import { usesPromises, type Scope } from './scope.ts';
import { ServiceRequests } from './service-requests.ts';
import type { GuestTask } from './task.ts';
import { Tasks } from './tasks.ts';
import { Timers } from './timers.ts';
import { Transfers } from './transfers.ts';

/** A turn starts no new event after this long, so the limit on a turn's time is in effect a limit on one handler. */
const SLICE_MS = 10;

/** Runs a turn inside the isolate, and gives each event to the part that handles it. */
export class Runtime {
  readonly setup: Setup;
  readonly conf: ConfFiles;
  readonly outbox: Outbox;
  readonly random: Random;
  readonly tasks: Tasks;
  readonly dialogues = new Dialogues(this);
  readonly calls = new Calls(this);
  readonly transfers = new Transfers(this);
  readonly relids = new Relids(this);
  readonly timers = new Timers(this);
  readonly requests = new Requests(this);
  readonly records = new Records(this);
  readonly serviceRequests = new ServiceRequests(this);
  readonly meters = new Meters(this);
  readonly lifecycle = new Lifecycle(this);
  /** Counts the entries into the isolate. Promise jobs run between one step and the next. */
  step = 0;
  isStopped = false;
  readonly #code: PluginCode;
  #events: Event[] = [];
  #next = 0;
  #sliceEnd = 0;
  #linesLogged = 0;

  constructor(setup: Setup, conf: ConfFiles, code: PluginCode) {
    this.setup = setup;
    this.conf = conf;
    this.outbox = new Outbox(setup.limits);
    this.random = new Random(setup.seed);
    this.tasks = new Tasks(this);
    this.#code = code;
  }

  beginTurn(events: Event[]): void {
    if (events.length > 0) {
      this.#events = this.#next < this.#events.length ? this.#events.slice(this.#next).concat(events) : events;
      this.#next = 0;
    }
    this.#sliceEnd = wallClock() + SLICE_MS;
    this.#linesLogged = 0;
  }

  /** Handles queued events. Returns `true` if it stopped only to let promise jobs run. */
  runStep(): boolean {
    this.step++;
    for (let event; (event = this.#events[this.#next]);) {
      if (this.isStopped || this.outbox.isBatchFull || wallClock() > this.#sliceEnd) return false;
      // As in an event loop, a task's pending promise jobs run before its next event.
      if (usesPromises() && this.#taskOf(event)?.step === this.step) return true;
      this.#next++;
      this.outbox.renewAllowance();
      this.#handle(event);
    }
    this.#events = [];
    this.#next = 0;
    return false;
  }

  endTurn(): string {
    const { live, ended } = this.tasks.sweep();
    this.meters.report();
    return this.outbox.take(live, ended, this.isStopped ? 0 : this.#events.length - this.#next);
  }

  log(level: LogLevel, { task, id }: Scope, first: unknown, values: unknown[]): void {
    if (level === 'debug' && !this.setup.debug) return;
    // The host would drop lines beyond `limits.logRate`, so they are not formatted.
    if (++this.#linesLogged > this.setup.limits.logRate) this.outbox.countHit('logRate');
    else this.outbox.tell(['log', level, task.number, id, format(first, values)]);
  }

  stop({ task, id }: Scope, reason: string): never {
    if (!this.isStopped) this.outbox.tell(['fatal', task.number, id, reason]);
    this.isStopped = true;
    throw new Error(`the plugin has stopped: ${reason}`);
  }

  #taskOf(event: Event): GuestTask | undefined {
    if (event[0] === 'message' || event[0] === 'end' || event[0] === 'callEnded')
      return this.dialogues.ownerOf(event[1]);
    if (event[0] === 'reply') return this.serviceRequests.ownerOf(event[1]);
    return event[0] === 'timer' ? this.timers.ownerOf(event[1]) : undefined;
  }

  #handle(event: Event): void {
    switch (event[0]) {
      case 'open':
        return this.dialogues.open(event[1], event[2], event[3], event[4], event[5], event[6]);
      case 'message':
        return this.dialogues.receive(event[1], event[2], event[3], event[4], event[5]);
      case 'end':
        return this.dialogues.end(event[1]);
      case 'finish':
        return this.dialogues.finishTaskOf(event[1]);
      case 'attached':
        return this.calls.attached(event[1], event[2]);
      case 'callEnded':
        return this.calls.ended(event[1], event[2], event[3]);
      case 'resume':
        return this.calls.resume(event[1], event[2], event[3]);
      case 'transfer':
        return this.transfers.ask(event[1], event[2]);
      case 'transferred':
        return this.transfers.concluded(event[1], event[2]);
      case 'request':
        return this.requests.receive(event[1], event[2], event[3], event[4]);
      case 'abandon':
        return this.requests.abandon(event[1]);
      case 'timer':
        return this.timers.fire(event[1]);
      case 'reply':
        return this.serviceRequests.reply(event[1], event[2], event[3]);
      case 'credit':
        return this.records.tell(event[1], event[2]);
      case 'debug':
        return void (this.setup.debug = event[1]);
      case 'load':
        return this.lifecycle.load(this.#code);
      case 'start':
        return this.lifecycle.start(event[1]);
      case 'save':
        return this.lifecycle.save();
      case 'retire':
        return this.tasks.retire();
      case 'skew':
        return skewDate(event[1]);
    }
  }
}
