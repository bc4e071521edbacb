/** How a host ends its dialogues before it stops, or leaves them to the next host. */
import { setTimeout as sleep } from 'node:timers/promises';
import type { StackStats } from '../metrics/stats.ts';
import type { Clock } from './base/clock.ts';
import type { Log } from './base/log/log.ts';
import type { DialogNotifier } from './calls/dialog-notifier.ts';
import type { Cluster } from './cluster/cluster.ts';
import type { Reloader } from './config/reloader.ts';
import type { LiveConfig } from './config/schema.ts';
import type { TrunkTable } from './endpoints/sip/trunks/trunk-table.ts';
import type { Registry } from './plugins/discovery/registry.ts';
import type { PluginInstance } from './plugins/instance/plugin-instance.ts';
import type { Recovery } from './recovery/recovery.ts';

/** How long peers have to answer the last BYEs before their sockets close. */
const LAST_BYE_MS = 500;
const POLL_MS = 20;

export interface StopOptions {
  /** Waits for no dialogue. */
  now?: boolean;
  /** Leaves the calls that can be restored to the next host, even if no other node is there to take them. */
  keepCalls?: boolean;
}

export interface ShutdownParts {
  clock: Clock;
  config: LiveConfig;
  log: Log;
  stats: StackStats;
  reloader: Reloader;
  registry: Registry;
  notifier: DialogNotifier;
  trunks: TrunkTable;
  recovery: Recovery;
  cluster: Cluster | undefined;
}

export class Shutdown {
  /** While it is set, peers can start no dialogue. */
  isDraining = false;
  readonly #parts: ShutdownParts;
  readonly #order = Promise.withResolvers<StopOptions>();
  readonly #outcome = Promise.withResolvers<boolean>();
  #isDeadline = false;

  constructor(parts: ShutdownParts) {
    this.#parts = parts;
  }

  /** Resolves when `slphost stop` has asked for a stop. Whoever runs the host then closes it. */
  get order(): Promise<StopOptions> {
    return this.#order.promise;
  }

  /** Resolves when the calls have been ended or left. The result is why they are not kept, if that was asked for. */
  async takeOrder(keepCalls: boolean): Promise<string | undefined> {
    const refusal = this.isDraining ? 'it is stopping already' : this.#parts.recovery.trouble;
    if (keepCalls && refusal) return `the host cannot keep its calls, and goes on as it was: ${refusal}`;
    this.#order.resolve({ keepCalls });
    const areKept = await this.#outcome.promise;
    return keepCalls && !areKept ? 'the host has stopped, but could not store its calls; see its log' : undefined;
  }

  /** `isStored` says whether the last snapshots have been written. */
  conclude(isStored: boolean): void {
    this.#outcome.resolve(isStored && this.#parts.recovery.hasLeftCalls);
  }

  /** Brings the end of the drain forward to now. */
  hurry(): void {
    this.#isDeadline = true;
  }

  /** Waits up to `shutdownTime` for the dialogues that cannot go on at another host, and then ends them. */
  async drain({ now = false, keepCalls = false }: StopOptions): Promise<void> {
    const { clock, config, log, stats, reloader, registry, trunks, recovery, cluster } = this.#parts;
    const leavesCalls = (): boolean => (keepCalls && !recovery.trouble) || cluster?.canHandOver === true;
    this.isDraining = true;
    // The carriers go on sending calls to a host that is about to be back.
    const unregistered = trunks.stop(!keepCalls);
    cluster?.drain();
    this.#isDeadline ||= now;
    const deadline = clock.after(config.current.shutdownTime, () => this.hurry());
    await reloader.close();
    await registry.close();
    // In a cluster the watchers can subscribe again at once, at another node.
    const leavesSubscriptions = keepCalls && !cluster;
    if (!leavesSubscriptions) this.#endSubscriptions();
    const awaited = (): number =>
      this.#dialogues - (leavesCalls() ? this.#keptLegs : 0) - (leavesSubscriptions ? this.#subscriptions : 0);
    while (!this.#isDeadline && (cluster?.isNeeded() === true || awaited() > 0)) await sleep(POLL_MS);
    deadline.cancel();

    if (leavesCalls()) await recovery.leaveCalls(leavesSubscriptions);
    const openDialogues = this.#dialogues - this.#subscriptions;
    this.#endSubscriptions();
    if (openDialogues > 0) log.warn(`ending ${openDialogues} dialogues that are still open`);
    const { plugins } = registry;
    for (const plugin of plugins) plugin.dispose();
    await Promise.all(plugins.map(({ scope }) => scope.history.close()));
    for (let waited = 0; stats.transactions > 0 && waited < LAST_BYE_MS && !now; waited += POLL_MS)
      await sleep(POLL_MS);
    await Promise.race([unregistered, sleep(now ? 0 : LAST_BYE_MS, undefined, { ref: false })]);
  }

  get #dialogues(): number {
    return this.#parts.registry.plugins.reduce((sum, plugin) => sum + plugin.dialogues, 0);
  }

  #endSubscriptions(): void {
    this.#parts.notifier.close();
    for (const { handles } of this.#instances) handles.endSubscriptions();
  }

  get #instances(): PluginInstance[] {
    return this.#parts.registry.plugins.flatMap(({ instances }) => instances);
  }

  /** Those of the plugins' dialogues that are subscriptions. */
  get #subscriptions(): number {
    return this.#instances.reduce((sum, { handles }) => sum + handles.subscriptions.length, 0);
  }

  get #keptLegs(): number {
    const { registry, recovery } = this.#parts;
    return registry.plugins.reduce((sum, { scope }) => sum + recovery.keptLegsOf(scope.calls.all), 0);
  }
}
