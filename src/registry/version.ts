import { randomBytes } from 'node:crypto';
import type { Build } from '../../sandbox/bundler/build.ts';
import type { Message } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { GUEST_LIMITS, type Command, type Event, type GuestLimits, type Setup } from '../../sandbox/contract/turn.ts';
import type { Fault } from '../../sandbox/supervisor/fault.ts';
import type { Runner } from '../../sandbox/supervisor/runner.ts';
import { Sandbox, type SandboxClient, type TurnLimits } from '../../sandbox/supervisor/sandbox.ts';
import type { Timer } from '../clock.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import { Bindings, type Holder } from '../router/bindings.ts';
import type { Target } from '../router/inbound.ts';
import type { PluginContext } from './context.ts';
import { failureOf, withPlace, type Failure } from './failure.ts';
import { Holdings } from './holdings.ts';
import type { Reporter } from './reporter.ts';
import type { Tenant } from './tenant.ts';

export interface VersionOptions {
  context: PluginContext;
  tenant: Tenant;
  slp: string;
  reporter: Reporter;
  number: number;
  build: Build;
  runner: Runner;
  predecessor: Version | undefined;
  /** Called once, when the version is gone: with the failure, unless it was disposed of or has drained. */
  ended: (version: Version, failure?: Failure) => void;
}

type StepResult = { value: string | null } | { failure: Failure };

const UNLOADED: Failure = { kind: undefined, message: 'it was unloaded' };

/** One build of a plugin, running in its isolate. This is where its commands take effect. */
export class Version implements Target, Holder, SandboxClient {
  readonly number: number;
  readonly build: Build;
  readonly tenant: Tenant;
  readonly prefix = randomBytes(8).toString('hex');
  readonly bindings: Bindings;
  readonly sandbox: Sandbox;
  /** Why it is gone, if it failed. */
  failure: Failure | undefined;
  readonly #options: Omit<VersionOptions, 'predecessor'>;
  readonly #holdings: Holdings;
  /** The guest is told its limits once, so these stay as they were when the version was made. */
  readonly #guestLimits: GuestLimits;
  #state: 'starting' | 'live' | 'draining' | 'gone' = 'starting';
  /** As the guest last said, and the dialogues for new tasks that it has been given since. */
  #tasks = 0;
  #newTasks = 0;
  #skew = 0;
  #step: { isSave: boolean; conclude: (result: StepResult) => void; deadline?: NodeJS.Timeout } | undefined;
  #drainTimer: Timer | undefined;

  constructor({ predecessor, ...options }: VersionOptions) {
    const { context, tenant, build, runner } = options;
    const { limits } = tenant.settings;
    this.#options = options;
    this.number = options.number;
    this.build = build;
    this.tenant = tenant;
    this.#guestLimits = Object.fromEntries(GUEST_LIMITS.map((name) => [name, limits[name]])) as GuestLimits;
    this.#holdings = new Holdings(context.clock, tenant);
    this.bindings = new Bindings(this, context.switchboard);
    this.sandbox = new Sandbox(runner, build.script, limits.memory, this, predecessor?.sandbox);
  }

  get tasks(): number {
    return this.#tasks;
  }

  get isGone(): boolean {
    return this.#state === 'gone';
  }

  get wasRetired(): boolean {
    return this.#drainTimer !== undefined;
  }

  // Its life, step by step.

  /** Evaluates the plugin's modules. */
  load(): Promise<StepResult> {
    const { context, slp } = this.#options;
    const setup: Setup = {
      tenant: this.tenant.name,
      slp,
      realm: this.tenant.settings.homeDomain,
      root: context.root,
      prefix: this.prefix,
      seed: randomBytes(32).toString('hex'),
      debug: context.log.isLevelEnabled('debug'),
      limits: this.#guestLimits,
    };
    const result = this.#beginStep(false);
    this.sandbox.post(`["load",${JSON.stringify(setup)},${this.build.conf}]`);
    return result;
  }

  /** Makes the load task, with the state that the previous version saved. */
  async start(saved: string | null): Promise<StepResult> {
    const step = this.#beginStep(false);
    this.#tell(['start', saved]);
    const result = await step;
    if (this.#state === 'starting') this.#state = 'live';
    return result;
  }

  /** The state as it is once every event posted so far has been handled. */
  save(): Promise<StepResult> {
    const result = this.#beginStep(true);
    this.#tell(['save']);
    return result;
  }

  /** Lets its tasks finish, and then goes. */
  retire(): void {
    const { context, reporter } = this.#options;
    this.#state = 'draining';
    this.#tell(['retire']);
    this.#drainTimer = context.clock.after(this.tenant.settings.limits.drainTime, () => {
      if (this.#tasks + this.#newTasks > 0) reporter.limitHit('drainTime');
      this.dispose();
    });
  }

  /** Ends its dialogues: calls get BYE, and requests that are still open get 503, or 500 after a failure. */
  dispose(failure?: Failure): void {
    if (this.#state === 'gone') return;
    this.#state = 'gone';
    this.failure = failure;
    this.#tasks = 0;
    this.#drainTimer?.cancel();
    this.sandbox.dispose();
    this.#holdings.dropAll();
    this.bindings.releaseAll(failure ? 500 : 503);
    this.#concludeStep({ failure: failure ?? UNLOADED });
    this.#options.ended(this, failure);
  }

  // As a target for new dialogues, and the holder of those it has.

  refusal(): Refusal | undefined {
    const { limits } = this.tenant.settings;
    if (this.sandbox.queued >= limits.queuedEvents) return this.#options.reporter.overloaded('queuedEvents');
    if (this.#tasks + this.#newTasks >= limits.tasks) return this.#options.reporter.overloaded('tasks');
    return this.outboundRefusal();
  }

  outboundRefusal(): Refusal | undefined {
    return this.bindings.size >= this.tenant.settings.limits.dialogues
      ? this.#options.reporter.overloaded('dialogues')
      : undefined;
  }

  adopt(dialogue: Dialogue): Owner {
    this.#newTasks++;
    return this.bindings.adopt(dialogue);
  }

  post(event: string): void {
    const { skew } = this.#options.context.clock;
    if (skew !== this.#skew) this.#tell(['skew', (this.#skew = skew)]);
    this.sandbox.post(event);
  }

  misplaced(message: Message, task: number | undefined): void {
    const what = message.Type === 'RESPONSE' ? `a ${message.Code} response` : message.Type;
    const fields = { version: this.number, task, dialogue: message.DialogueID.slice(0, 512) };
    this.#options.reporter.line(
      'info',
      fields,
      `dropped ${what} from the plugin: nothing in the dialogue waits for it`,
    );
  }

  // As the client of its sandbox.

  turnLimits(): TurnLimits {
    const { turnTime, startTime } = this.tenant.settings.limits;
    const { turnCommands, turnBytes, stateSize } = this.#guestLimits;
    return {
      timeMs: this.#state === 'starting' ? startTime : turnTime,
      commands: turnCommands,
      bytes: this.#step?.isSave ? turnBytes + stateSize : turnBytes,
    };
  }

  observe(wallSeconds: number, cpuSeconds: number): void {
    const { stats } = this.#options.reporter;
    stats.turnTime.add(wallSeconds);
    stats.cpuSeconds += cpuSeconds;
  }

  failed(fault: Fault): void {
    this.dispose(failureOf(fault, this.#state === 'starting'));
  }

  execute(commands: Command[]): void {
    for (const command of commands) if (this.#state !== 'gone') this.#execute(command);
  }

  #execute(command: Command): void {
    const { reporter } = this.#options;
    switch (command[0]) {
      case 'send':
        return this.bindings.send(command[1], command[2]);
      case 'open':
        return this.bindings.open(command[1], command[2], command[3]);
      case 'terminate':
        return this.bindings.terminate(command[1]);
      case 'release':
        return this.bindings.release(command[1], command[2], command[3]);
      case 'setTimer':
        this.#holdings.addTimer(command[1], command[2], () => this.#tell(['timer', command[1]]));
        return this.#holdTo('timers');
      case 'clearTimer':
        return this.#holdings.dropTimer(command[1]);
      case 'addRelid':
        this.#holdings.addRelid(command[1], this.#relatedTarget(command[1], command[2]));
        return this.#holdTo('relids');
      case 'dropRelid':
        return this.#holdings.dropRelid(command[1]);
      case 'log':
        return reporter.line(command[1], this.#place(command[2], command[3]), command[4]);
      case 'taskFailed': {
        const [, task, dialogue, error, stack] = command;
        reporter.stats.errors.add('task');
        return reporter.line(
          'error',
          { ...this.#place(task, dialogue), stack },
          `task failed: ${withPlace(error, stack)}`,
        );
      }
      case 'fatal':
        return this.dispose({
          kind: 'fatal',
          message: `it called logFatal: ${command[3]}`,
          ...this.#place(command[1], command[2]),
        });
      case 'limitHit':
        return reporter.limitHit(command[1], command[2]);
      case 'done':
        return this.#concludeStep({ value: command[1] });
      case 'notDone':
        return this.#concludeStep({ failure: { kind: 'load', message: command[1], stack: command[2] } });
      case 'status':
        return this.#noteStatus(command[1], command[2]);
    }
  }

  #noteStatus(tasks: number, ended: number): void {
    const { queued } = this.sandbox;
    this.#tasks = tasks;
    this.#newTasks = Math.min(this.#newTasks, queued);
    this.#options.reporter.stats.tasksEnded += ended;
    if (this.#state === 'draining' && tasks === 0 && queued === 0 && this.bindings.size === 0) return this.dispose();
    // The step has had its turn, and now awaits something.
    if (this.#step) this.#step.deadline ??= this.#stepDeadline();
  }

  /** The guest stops at the limit by itself, unless the plugin has tampered with it. */
  #holdTo(limit: 'timers' | 'relids'): void {
    if (this.#holdings[limit] <= this.#guestLimits[limit]) return;
    this.dispose({ kind: 'protocol', message: `it went past limits.${limit}`, limit });
  }

  #relatedTarget(relid: string, task: number): Target {
    return { refusal: () => this.refusal(), adopt: (dialogue) => this.bindings.adopt(dialogue, { relid, task }) };
  }

  #place(task: number, dialogue: string): { version: number; task: number; dialogue?: string } {
    return { version: this.number, task, dialogue: dialogue || undefined };
  }

  #tell(event: Event): void {
    this.post(JSON.stringify(event));
  }

  #beginStep(isSave: boolean): Promise<StepResult> {
    if (this.#state === 'gone') return Promise.resolve({ failure: this.failure ?? UNLOADED });
    return new Promise((conclude) => (this.#step = { isSave, conclude }));
  }

  #stepDeadline(): NodeJS.Timeout {
    const { startTime } = this.tenant.settings.limits;
    const message = `it was still waiting after ${startTime} ms (limits.startTime)`;
    return setTimeout(() => this.#concludeStep({ failure: { kind: 'limit', message, limit: 'startTime' } }), startTime);
  }

  #concludeStep(result: StepResult): void {
    clearTimeout(this.#step?.deadline);
    this.#step?.conclude(result);
    this.#step = undefined;
  }
}
