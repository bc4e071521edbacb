import { randomBytes } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import type { Build } from '../../../sandbox/bundler/build.ts';
import type { Manifest } from '../../../sandbox/bundler/manifest.ts';
import type { ApiAnswer, ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import {
  HANDLES_CANCEL,
  KEEPS_CTX,
  LOAD_TASK,
  type Command,
  type Event,
  type GuestLimits,
  type LogLevel,
} from '../../../sandbox/contract/boundary/turn.ts';
import { firstRoute, type Message, type Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Fault } from '../../../sandbox/supervisor/fault.ts';
import type { Runner } from '../../../sandbox/supervisor/runner.ts';
import { Sandbox, type SandboxClient, type TurnLimits } from '../../../sandbox/supervisor/sandbox.ts';
import { abortable } from '../../base/abortable.ts';
import type { Timer } from '../../base/clock.ts';
import { Mutex } from '../../base/mutex.ts';
import type { Leg, LegListener } from '../../calls/leg.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Owner, Peer, Principal, Quota } from '../../dialogue/interfaces.ts';
import type { Target } from '../../routing/target.ts';
import { fixedSettings } from '../../tenants/settings.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { Tracer } from '../../trace/tracer.ts';
import { failureOf, type Failure } from '../scope/failure.ts';
import type { PluginScope } from '../scope/plugin-scope.ts';
import type { LineFields } from '../scope/reporter.ts';
import type { Version } from '../versions/history.ts';
import { AttachedCalls } from './attached-calls.ts';
import { Backpressure } from './backpressure.ts';
import { CallHandover } from './call-handover.ts';
import { execute } from './execute.ts';
import { HandleTable, type DialogueOwner } from './handle-table.ts';
import { HttpRequests } from './http-requests.ts';
import { InstanceResources } from './instance-resources.ts';
import { LifecycleRequest, type LifecycleResult } from './lifecycle-request.ts';
import { loadEvent } from './load-event.ts';
import { RecordTable } from './record-table.ts';

export interface InstanceOptions {
  runner: Runner;
  shard: number;
  predecessor: PluginInstance | undefined;
  /** Called after each turn. */
  turned: () => void;
  /** Called once, when the instance is gone: with the failure, unless it was disposed of or has drained. */
  ended: (failure?: Failure) => void;
}

const UNLOADED: Failure = { kind: undefined, message: 'it was unloaded' };

/** One running isolate of one version of a plugin. */
export class PluginInstance implements Target, DialogueOwner, SandboxClient {
  readonly scope: PluginScope;
  readonly version: Version;
  /** Greater in an instance that was started later. */
  readonly serial: number;
  /** Which of its version's instances it is, from 0. */
  readonly shard: number;
  readonly prefix: string;
  readonly handles: HandleTable;
  readonly calls: AttachedCalls;
  readonly handover = new CallHandover(this);
  readonly resources: InstanceResources;
  readonly sandbox: Sandbox;
  readonly requests = new HttpRequests(this);
  readonly records = new RecordTable(this);
  readonly tracer: Tracer;
  readonly lifecycle = new LifecycleRequest();
  /** The guest is told its limits once, so these stay as they were when the instance was made. */
  readonly guestLimits: GuestLimits;
  /** Why it is gone, if it failed. */
  failure: Failure | undefined;
  roles: string[] = [];
  handlesCancel = false;
  state: 'starting' | 'live' | 'draining' | 'gone' = 'starting';
  readonly #events: Pick<InstanceOptions, 'turned' | 'ended'>;
  readonly #settings: ReturnType<typeof fixedSettings>;
  readonly #backpressure: Backpressure;
  /** As of the guest's last turn. A task whose call the host is relaying is not among them. */
  #busyTasks = 0;
  /** The tasks that have been started since that turn. */
  #newTasks = 0;
  readonly #saves = new Mutex();
  #keepsCtx = false;
  #lastTurnAt = 0;
  #skew = 0;
  #drainTimer: Timer | undefined;

  constructor(
    scope: PluginScope,
    version: Version,
    build: Build,
    { runner, shard, predecessor, ...events }: InstanceOptions,
  ) {
    this.scope = scope;
    this.version = version;
    this.serial = ++scope.started;
    this.shard = shard;
    this.prefix = scope.context.nodeId + randomBytes(8).toString('hex');
    this.#events = events;
    this.tracer = new Tracer({
      ring: scope.context.traces.of(scope.tenant),
      slp: scope.name,
      version: version.number,
      hide: scope.reporter.withoutSecrets,
    });
    this.#settings = fixedSettings(scope.settings);
    this.guestLimits = this.#settings.guestLimits;
    this.resources = new InstanceResources(scope, (event) => this.tell(event));
    this.handles = new HandleTable(this, scope.context.router);
    this.calls = new AttachedCalls(this, scope.calls);
    this.sandbox = new Sandbox(runner, build.script, scope.limits.memory, this, predecessor?.sandbox);
    this.#backpressure = new Backpressure(scope, this.sandbox);
  }

  /** Whether the plugin's settings have changed in a way that it cannot take up. */
  get isOutdated(): boolean {
    return !isDeepStrictEqual(this.#settings, fixedSettings(this.scope.settings));
  }

  get tenant(): Tenant {
    return this.scope.tenant;
  }

  get onFailure(): NonNullable<Manifest['onFailure']> {
    return this.version.manifest.onFailure ?? 'auto';
  }

  get tasks(): number {
    return this.isGone ? 0 : this.#busyTasks + this.calls.relayed;
  }

  get isGone(): boolean {
    return this.state === 'gone';
  }

  get isDraining(): boolean {
    return this.state === 'draining';
  }

  get wasRetired(): boolean {
    return this.#drainTimer !== undefined;
  }

  /** Whether it has nothing under way, and no state that it could not save. */
  get isDispensable(): boolean {
    return (
      !this.#hasWork && this.calls.relayed === 0 && this.resources.isEmpty && this.records.size === 0 && !this.#keepsCtx
    );
  }

  /** A call that the host is relaying counts only if it would end with the instance. */
  get #hasWork(): boolean {
    const { sandbox, handles, requests } = this;
    const dialogues = handles.size - (this.onFailure === 'end' ? 0 : handles.relayed);
    return this.#busyTasks + sandbox.queued + dialogues + requests.size > 0;
  }

  get idleMs(): number {
    return this.scope.context.clock.now() - this.#lastTurnAt;
  }

  // Its lifecycle.

  /** Evaluates the plugin's modules. */
  async load(build: Build): Promise<LifecycleResult> {
    const { context, tenant, name, settings, reporter } = this.scope;
    const identity = { root: context.root, tenant: tenant.name, slp: name, sip: context.sip, prefix: this.prefix };
    reporter.hide(settings.secrets);
    this.sandbox.post(loadEvent({ ...identity, debug: reporter.log.isLevelEnabled('debug') }, settings, build));
    const result = await this.#step('load');
    if ('value' in result) this.roles = ['slp', 'api'].filter((role) => result.value?.includes(role));
    this.handlesCancel = 'value' in result && result.value?.includes(HANDLES_CANCEL) === true;
    return result;
  }

  /** Makes the load task, with the state that the previous instance saved. */
  async start(saved: string | null): Promise<LifecycleResult> {
    this.tell(['start', saved]);
    const result = await this.#step('start');
    this.#keepsCtx = 'value' in result && result.value === KEEPS_CTX;
    if (this.state === 'starting') this.state = 'live';
    return result;
  }

  /** The state as it is once every event posted so far has been handled. */
  save(): Promise<LifecycleResult> {
    return this.#saves.run(() => {
      const result = this.#step('save');
      this.tell(['save']);
      return result;
    });
  }

  /** Lets its tasks finish, and then goes. */
  retire(): void {
    const { context, reporter, limits } = this.scope;
    this.state = 'draining';
    this.tell(['retire']);
    this.handles.endSubscriptions();
    this.scope.draining.add(this);
    this.#drainTimer = context.clock.after(limits.drainTime, () => {
      if (this.#busyTasks + this.#newTasks > 0 || (this.onFailure === 'end' && this.calls.relayed > 0))
        reporter.limitHit('drainTime');
      this.dispose();
    });
  }

  /** Calls that cannot go on without the instance get BYE. Open requests get 503, or 500 after a failure. */
  dispose(failure?: Failure): void {
    if (this.state === 'gone') return;
    this.state = 'gone';
    this.failure = failure;
    this.#drainTimer?.cancel();
    this.scope.draining.delete(this);
    this.sandbox.dispose();
    this.resources.dropAll();
    this.#backpressure.relieve();
    this.handover.leave(failure);
    this.requests.failAll();
    this.lifecycle.conclude({ failure: failure ?? UNLOADED });
    this.#events.ended(failure);
    this.scope.calls.offer();
  }

  #step(step: 'load' | 'start' | 'save'): Promise<LifecycleResult> {
    return this.isGone ? Promise.resolve({ failure: this.failure ?? UNLOADED }) : this.lifecycle.begin(step);
  }

  // As a target for new dialogues, and as the owner of those that it has.

  refusal(): Refusal | undefined {
    const { limits, reporter } = this.scope;
    return this.tasks + this.#newTasks >= limits.tasks ? reporter.overloaded('tasks') : this.outboundRefusal();
  }

  outboundRefusal(): Refusal | undefined {
    const { limits, reporter } = this.scope;
    return this.handles.size >= limits.dialogues ? reporter.overloaded('dialogues') : undefined;
  }

  /** Whether it can be offered a call of an earlier instance now. */
  get hasRoomForCall(): boolean {
    const { tasks, dialogues } = this.scope.limits;
    const isWithinLimits = this.tasks + this.#newTasks < tasks && this.handles.size + 2 <= dialogues;
    return isWithinLimits && this.state === 'live' && this.roles.includes('slp') && this.sandbox.hasRoom;
  }

  /** Posts an event for which the guest makes a task. */
  startTask(event: Event): void {
    this.#newTasks++;
    this.tell(event);
  }

  adopt(dialogue: Dialogue): Owner {
    this.#newTasks++;
    return this.handles.adopt(dialogue);
  }

  serve(call: ApiCall, method: string, overdue: AbortSignal): Promise<ApiAnswer> {
    this.#newTasks++;
    const task = this.handles.newHandle();
    const answered = this.tracer.requested(task, call, method);
    const answer = this.requests.pass(task, call, method, overdue, answered !== undefined);
    if (answered) abortable(answer, overdue).then(answered, () => answered());
    return answer;
  }

  post(event: string, from?: Peer): void {
    this.#tellSkew();
    this.sandbox.post(event);
    if (from) this.#backpressure.posted(from);
  }

  postSoon(event: string): void {
    this.#tellSkew();
    this.sandbox.post(event, true);
  }

  #tellSkew(): void {
    const { skew } = this.scope.context.clock;
    if (skew !== this.#skew) this.tell(['skew', (this.#skew = skew)]);
  }

  tell(event: Event): void {
    this.post(JSON.stringify(event));
  }

  get isBehind(): boolean {
    return this.sandbox.queued > 0;
  }

  isWaiting(task: number): boolean {
    return this.resources.hasAnyFor(task);
  }

  watchesTransfers(task: number): boolean {
    return this.resources.transferWatchers.has(task);
  }

  callerOf(task: number): Principal {
    const caller = this.calls.ofTask(task)?.legs.find(({ isOutgoing }) => !isOutgoing)?.dialogue.peer;
    return caller ?? { id: `slp:${this.scope.name}`, tenant: this.tenant };
  }

  addLeg(dialogue: Dialogue, task: number, listener: LegListener): Leg {
    return this.calls.addLeg(dialogue, task, listener);
  }

  misplaced(message: Message, task: number | undefined): void {
    const what = message.Type === 'RESPONSE' ? `a ${message.Code} response` : message.Type;
    const fields = { version: this.version.number, task, dialogue: message.DialogueID.slice(0, 512) };
    this.log('info', fields, `dropped ${what} from the plugin: nothing in the dialogue waits for it`);
  }

  refused(task: number, request: Request, { code, reason = '' }: Refusal): void {
    const text = `${request.Type} to ${(firstRoute(request) ?? request['Request-URI']).slice(0, 256)} gets ${code}: ${reason}`;
    this.log('debug', { version: this.version.number, task }, text);
  }

  /** A line about one of its tasks. */
  log(level: LogLevel, fields: LineFields, text: string): void {
    this.scope.reporter.line(level, fields, text);
    const whole = `${level}: ${text}${fields.stack ? `\n${fields.stack}` : ''}`;
    this.tracer.of(fields.task ?? LOAD_TASK)?.note('log', text, whole, level === 'error');
  }

  // As the client of its sandbox.

  get quota(): Quota {
    return this.scope.tenant.quota;
  }

  restMs(): number {
    return this.lifecycle.current ? 0 : this.scope.cpu.restMs();
  }

  turnLimits(): TurnLimits {
    const { turnTime, startTime } = this.scope.limits;
    const { turnCommands, turnBytes, stateSize } = this.guestLimits;
    return {
      timeMs: this.state === 'starting' ? startTime : turnTime,
      commands: turnCommands,
      bytes: this.lifecycle.current === 'save' ? turnBytes + stateSize : turnBytes,
      // An author wants to know where a plugin loops. That is worth the risk of a pause only if little can be lost.
      isTraced: this.tasks === 0 || this.state === 'starting' || this.scope.loopingVersion === this.version.number,
    };
  }

  execute(commands: Command[]): void {
    for (const command of commands) if (this.state !== 'gone') execute(this, command);
  }

  observe(wallSeconds: number, cpuSeconds: number, hostSeconds: number): void {
    const { reporter, cpu, context } = this.scope;
    reporter.stats.turnTime.add(wallSeconds);
    reporter.stats.cpuSeconds += cpuSeconds;
    if (this.state !== 'starting') cpu.charge(cpuSeconds + hostSeconds);
    this.#lastTurnAt = context.clock.now();
    // Calls in progress go before new dialogues.
    this.scope.calls.offer();
    this.#events.turned();
  }

  unload(): void {
    this.scope.draining.unloadForMemory(this);
  }

  failed(fault: Fault): void {
    if (fault.kind === 'turnTime') this.scope.loopingVersion = this.version.number;
    this.dispose(failureOf(fault, this.state === 'starting'));
  }

  /** The last command of each turn. */
  noteStatus(tasks: number): void {
    const { queued } = this.sandbox;
    const overflow = this.#backpressure.overflow(this.resources.bytes);
    if (overflow) return this.dispose(overflow);
    this.#busyTasks = tasks;
    this.handover.noteProgress();
    this.#newTasks = Math.min(this.#newTasks, queued);
    if (this.state === 'draining' && !this.#hasWork) return this.dispose();
    this.#backpressure.relieve();
    this.lifecycle.limitWait(this.scope.limits.startTime);
  }
}
