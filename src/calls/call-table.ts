import type { PluginStats } from '../../metrics/stats.ts';
import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Clock } from '../base/clock.ts';
import type { Snapshots } from '../base/snapshots.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { Call, type OnFailure } from './call.ts';
import { DescriptionPool } from './description.ts';
import type { CallRouter } from './on-behalf.ts';
import { Relay } from './relay.ts';
import { ResumptionQueue, type FindResumer } from './resumption-queue.ts';

/** The plugin whose calls these are. */
export interface CallingPlugin {
  readonly context: { readonly clock: Clock; readonly router: CallRouter; readonly snapshots: Snapshots };
  readonly tenant: Tenant;
  readonly name: string;
  readonly reporter: {
    readonly stats: PluginStats;
    readonly withoutSecrets: (text: string) => string;
    line(level: 'info', fields: { dialogue?: string }, text: string): void;
  };
}

/** The calls of one plugin, over all of its instances and beyond them. */
export class CallTable {
  readonly plugin: CallingPlugin;
  readonly relay = new Relay();
  readonly descriptions = new DescriptionPool();
  readonly resumptions: ResumptionQueue;
  /** Once the host is stopping, no call outlives its instance. */
  isClosed = false;
  /** How many of its calls the host is relaying. */
  relayed = 0;
  readonly #all = new ChurnMap<Call, Call>();
  /** `limits.callTime`, as the deadlines of the calls have it. */
  #callTime: number;
  /** By the host's clock. */
  #endsAllAt = Infinity;

  constructor(plugin: CallingPlugin, findResumer: FindResumer) {
    this.plugin = plugin;
    this.resumptions = new ResumptionQueue(plugin.context.clock, findResumer);
    this.#callTime = plugin.tenant.settings.limits.callTime;
  }

  get size(): number {
    return this.#all.size;
  }

  /** Oldest first. */
  get all(): MapIterator<Call> {
    return this.#all.values();
  }

  /** The caller gives it a leg at once. */
  open(version: number, shard: number, onFailure: OnFailure, id?: string): Call {
    const call = new Call(this, version, shard, onFailure, id);
    this.#all.set(call, call);
    return call;
  }

  remove(call: Call): void {
    this.#all.delete(call);
    call.stopRelaying();
    this.resumptions.ended(call);
    if (call.answeredAt !== undefined) this.plugin.context.snapshots.ended(call);
  }

  /** Offers the calls that wait to the plugin's instances. Call whenever one of them may have room. */
  offer(): void {
    if (this.resumptions.isEmpty) return;
    this.relay.flush();
    this.resumptions.offer();
  }

  /** When a call that was answered at this time has to end. */
  deadlineOf(answeredAt: number): number {
    return Math.min(answeredAt + (this.#callTime || Infinity), this.#endsAllAt);
  }

  timeIsUp(call: Call): void {
    const { tenant, context } = this.plugin;
    if (context.clock.now() >= this.#endsAllAt - 1) return call.end('pluginStopped');
    tenant.limitHit('callTime');
    call.trace?.note('log', 'the host ends the call', 'It has lasted as long as limits.callTime allows', true);
    call.end('maxDuration');
  }

  /** Takes up `limits.callTime`, for the calls in progress too. `endAllInMs` is `Infinity` unless the tenant has gone. */
  configure(endAllInMs: number): void {
    const { context, tenant } = this.plugin;
    const { callTime } = tenant.settings.limits;
    const endsAllAt = endAllInMs === Infinity ? Infinity : Math.min(this.#endsAllAt, context.clock.now() + endAllInMs);
    if (callTime === this.#callTime && endsAllAt === this.#endsAllAt) return;
    this.#callTime = callTime;
    this.#endsAllAt = endsAllAt;
    for (const call of this.all) call.setDeadline();
  }

  /** Ends the calls that have no instance. Each instance ends its own as it stops. */
  close(): void {
    this.isClosed = true;
    for (const call of [...this.all]) if (!call.attachment) call.end('pluginStopped');
    this.relay.flush();
    this.resumptions.clear();
  }
}
