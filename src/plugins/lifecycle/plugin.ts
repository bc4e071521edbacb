import { isDeepStrictEqual } from 'node:util';
import type { PluginReading } from '../../../metrics/stats.ts';
import type { ApiAnswer, ApiCall } from '../../../sandbox/contract/boundary/api.ts';
import type { Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Resumer } from '../../calls/resumption-queue.ts';
import type { RoutablePlugin, Target } from '../../routing/target.ts';
import type { PerTenant } from '../../tenants/per-tenant.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { PluginInstance } from '../instance/plugin-instance.ts';
import type { PluginContext } from '../scope/context.ts';
import { PluginScope } from '../scope/plugin-scope.ts';
import { keyOfCall, keyOfRequest, partitionOf } from './partition.ts';
import { Rollout } from './rollout.ts';

/** Each tenant's plugins, by the name of their folder. */
export type PluginTable = PerTenant<Map<string, Plugin>>;

/** One plugin, as the router, the API and the metrics see it. */
export class Plugin implements RoutablePlugin {
  readonly tenant: Tenant;
  readonly name: string;
  readonly scope: PluginScope;
  readonly rollout: Rollout;

  constructor(context: PluginContext, tenant: Tenant, name: string) {
    this.tenant = tenant;
    this.name = name;
    this.scope = new PluginScope(context, tenant, name, (shard) => this.#resumerFor(shard));
    this.rollout = new Rollout(this.scope);
  }

  /** Those that are starting, live or draining. */
  get instances(): PluginInstance[] {
    return this.rollout.supervisors.flatMap(({ instances }) => [...instances]);
  }

  /** The dialogues and HTTP requests that its instances have or that wait for one, and the legs of its other calls. */
  get dialogues(): number {
    const unattached = this.scope.calls.all.reduce((sum, call) => sum + (call.attachment ? 0 : call.legs.length), 0);
    return this.#sum(({ handles, requests }) => handles.size + requests.size) + this.#waiting + unattached;
  }

  /** Removed, and with nothing left to drain. */
  get isOver(): boolean {
    return this.rollout.main.state === 'removed' && this.instances.length === 0 && this.scope.calls.size === 0;
  }

  /** `undefined` until a version has started. */
  get apiVersions(): string[] | undefined {
    const { roles } = this.scope;
    return roles && (roles.includes('api') ? this.rollout.main.version?.manifest.apiVersions : []);
  }

  /** Until a version has started, it may be either. */
  mayBe(role: 'slp' | 'api'): boolean {
    return this.scope.roles?.includes(role) ?? true;
  }

  /** For a plugin that has partitions. */
  partitionOf(request: Request): number | undefined {
    const header = this.rollout.manifest?.partitionBy;
    return header === undefined ? undefined : this.#partition(keyOfRequest(request, header));
  }

  partitionOfCall(call: ApiCall): number | undefined {
    const { manifest } = this.rollout;
    const key = manifest && keyOfCall(call, manifest);
    return key === undefined ? undefined : this.#partition(key);
  }

  /** Where the next new dialogue goes. */
  target(partition: number | undefined): Target {
    return this.rollout.pick(partition);
  }

  /** `method` is the request's own. Never resolves once `overdue` has aborted. */
  serve(call: ApiCall, method: string, overdue: AbortSignal): Promise<ApiAnswer | Refusal> {
    const supervisor = this.rollout.pick(this.partitionOfCall(call));
    supervisor.wake();
    return new Promise((resolve) =>
      supervisor.admission.whenOpen(overdue, (inside) =>
        resolve('code' in inside ? inside : inside.serve(call, method, overdue)),
      ),
    );
  }

  /** Whether stopping it would lose nothing, and it has not been needed for this long. */
  isIdleFor(ms: number): boolean {
    if (this.rollout.trial || this.rollout.main.isSwitching) return false;
    return this.instances.every(({ isDispensable, idleMs }) => isDispensable && idleMs >= ms);
  }

  reading(): PluginReading {
    const { reporter, metrics } = this.scope;
    return {
      tenant: this.tenant.name,
      slp: this.name,
      stats: reporter.stats,
      state: this.rollout.main.state,
      versions: new Set(this.instances.map(({ version }) => version.number)).size,
      instances: this.instances.length,
      calls: this.scope.calls.size,
      relayedCalls: this.scope.calls.relayed,
      tasks: this.#sum(({ tasks }) => tasks),
      heapBytes: this.#sum(({ sandbox }) => sandbox.heapBytes),
      queuedEvents: this.#sum(({ sandbox }) => sandbox.queued) + this.#waiting,
      ownMetrics: () => metrics.all,
    };
  }

  /** Why it is down, or runs something else than its folder and its pin ask for. */
  get problem(): string | undefined {
    const { main, isBehindFolder } = this.rollout;
    const isDown = main.state === 'failed' || main.state === 'quarantined';
    return isDown || isBehindFolder ? this.scope.reporter.lastError?.message : undefined;
  }

  /** Takes up its tenant's settings. A folder that has failed gets another try with its next build. */
  reconfigure(): void {
    const { scope } = this;
    const settings = this.tenant.settingsOf(this.name);
    for (const instance of this.instances) instance.tell(['debug', scope.reporter.log.isLevelEnabled('debug')]);
    this.rollout.forgetFailure();
    if (isDeepStrictEqual(scope.settings, settings)) return;
    scope.settings = settings;
    this.rollout.applySettings();
  }

  /** Ends its quarantine, and lets it share a runner again from its next start. */
  async release(): Promise<void> {
    this.scope.context.placement.pardon(this.scope);
    this.scope.reporter.log.info('released by the operator');
    await Promise.all(this.rollout.supervisors.map((supervisor) => supervisor.revive()));
  }

  /** The calls in progress go on. */
  remove(): void {
    this.scope.reporter.log.info('removed');
    this.rollout.withdraw();
    this.scope.roles = undefined;
    this.scope.metrics.clear();
  }

  /** Ends its dialogues now. */
  dispose(): void {
    this.scope.calls.close();
    this.rollout.withdraw();
    for (const instance of this.instances) instance.dispose();
  }

  /** The live version takes the calls that have lost their instance, even those of a trial. */
  #resumerFor(shard: number): Resumer | undefined {
    const supervisor = this.rollout.liveShard(shard);
    supervisor.wake();
    return supervisor.current?.handover;
  }

  #partition(key: string): number {
    return partitionOf(`${this.tenant.name}/${this.name}`, key);
  }

  get #waiting(): number {
    return this.rollout.supervisors.reduce((total, { admission }) => total + admission.waiting, 0);
  }

  #sum(read: (instance: PluginInstance) => number): number {
    return this.instances.reduce((total, instance) => total + read(instance), 0);
  }
}
