import { isDeepStrictEqual } from 'node:util';
import type { PluginReading } from '../../metrics/stats.ts';
import type { ApiAnswer, ApiCall } from '../../sandbox/contract/api.ts';
import type { Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { Rollout } from '../deploy/rollout.ts';
import type { Target } from '../router/inbound.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { PluginContext } from './context.ts';
import { keyOfCall, keyOfRequest, partitionOf } from './partition.ts';
import { Resources } from './resources.ts';
import type { Version } from './version.ts';

/** One plugin, as the router, the API and the metrics see it. */
export class Plugin {
  readonly tenant: Tenant;
  readonly name: string;
  readonly resources: Resources;
  readonly rollout: Rollout;

  constructor(context: PluginContext, tenant: Tenant, name: string) {
    this.tenant = tenant;
    this.name = name;
    this.resources = new Resources(context, tenant, name);
    this.rollout = new Rollout(this.resources);
  }

  /** All that are in an isolate now. */
  get versions(): Version[] {
    return this.rollout.slots.flatMap(({ versions }) => [...versions]);
  }

  /** The dialogues and HTTP requests that its versions own or that wait for one. */
  get dialogues(): number {
    return this.#sum(({ bindings, requests }) => bindings.size + requests.size) + this.#waiting;
  }

  /** Removed, and with nothing left to drain. */
  get isOver(): boolean {
    return this.rollout.main.state === 'removed' && this.versions.length === 0;
  }

  /** `undefined` until a version has started. */
  get apiVersions(): string[] | undefined {
    const { roles } = this.resources;
    return roles && (roles.includes('api') ? this.rollout.main.release?.manifest.apiVersions : []);
  }

  /** Until a version has started, it may be either. */
  mayBe(role: 'slp' | 'api'): boolean {
    return this.resources.roles?.includes(role) ?? true;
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
    const slot = this.rollout.pick(this.partitionOfCall(call));
    slot.wake();
    return new Promise((resolve) =>
      slot.door.whenOpen(overdue, (inside) => resolve('code' in inside ? inside : inside.serve(call, method, overdue))),
    );
  }

  /** Whether stopping it would lose nothing, and it has not been needed for this long. */
  isIdleFor(ms: number): boolean {
    if (this.rollout.trial || this.rollout.main.isSwitching) return false;
    return this.versions.every(({ isDispensable, idleMs }) => isDispensable && idleMs >= ms);
  }

  reading(): PluginReading {
    const { reporter, metrics } = this.resources;
    return {
      tenant: this.tenant.name,
      slp: this.name,
      stats: reporter.stats,
      state: this.rollout.main.state,
      versions: this.versions.length,
      tasks: this.#sum(({ tasks }) => tasks),
      heapBytes: this.#sum(({ sandbox }) => sandbox.heapBytes),
      queuedEvents: this.#sum(({ sandbox }) => sandbox.queued) + this.#waiting,
      ownMetrics: () => metrics.all,
    };
  }

  /** Takes up its tenant's new settings. Returns whether they differ, in which case a failed build may now succeed. */
  reconfigure(): boolean {
    const { resources } = this;
    const settings = this.tenant.settingsOf(this.name);
    for (const version of this.versions) version.tell(['debug', resources.reporter.log.isLevelEnabled('debug')]);
    if (isDeepStrictEqual(resources.settings, settings)) return false;
    resources.settings = settings;
    this.rollout.reconsider();
    return true;
  }

  /** Ends its quarantine, and lets it share a runner again from its next start. */
  async release(): Promise<void> {
    this.resources.context.placement.pardon(this.resources);
    this.resources.reporter.log.info('released by the operator');
    await Promise.all(this.rollout.slots.map((slot) => slot.revive()));
  }

  /** The calls in progress go on. */
  remove(): void {
    this.resources.reporter.log.info('removed');
    this.rollout.withdraw();
    this.resources.roles = undefined;
    this.resources.metrics.clear();
  }

  /** Ends its dialogues now. */
  dispose(): void {
    this.rollout.withdraw();
    for (const version of this.versions) version.dispose();
  }

  #partition(key: string): number {
    return partitionOf(`${this.tenant.name}/${this.name}`, key);
  }

  get #waiting(): number {
    return this.rollout.slots.reduce((total, { door }) => total + door.waiting, 0);
  }

  #sum(read: (version: Version) => number): number {
    return this.versions.reduce((total, version) => total + read(version), 0);
  }
}
