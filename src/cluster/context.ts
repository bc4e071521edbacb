import type { ClusterStats } from '../../metrics/stats.ts';
import type { Clock } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import type { DialogNotifier } from '../calls/dialog-notifier.ts';
import type { DialogueFinder } from '../calls/dialogue-finder.ts';
import type { ClusterConfig } from '../config/cluster.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Stack } from '../dialogue/stack.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import type { LocationService } from '../endpoints/sip/registrar/location-service.ts';
import type { Sip } from '../endpoints/sip/sip.ts';
import type { Registry } from '../plugins/discovery/registry.ts';
import type { Plugin, PluginTable } from '../plugins/lifecycle/plugin.ts';
import type { Recovery } from '../recovery/recovery.ts';
import type { SnapshotStore } from '../recovery/store/snapshot-store.ts';
import type { AliasTable } from '../routing/alias-table.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { Bus } from './membership/bus.ts';

/** The parts of the host that the cluster connects to other nodes. */
export interface HostParts {
  /** This node's id. It is new for each run of the process. */
  readonly id: string;
  readonly dataFolder: string;
  /** For the timers of dialogues. The timers that monitor NATS and the other nodes run in real time. */
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly urls: { api: string };
  readonly tenants: Tenants;
  readonly stack: Stack;
  readonly peers: Peers;
  readonly sip: LocationService;
  readonly sipStack: Pick<Sip, 'core' | 'transports'>;
  readonly recovery: Recovery;
  readonly snapshots: SnapshotStore;
  readonly finder: DialogueFinder;
  readonly notifier: DialogNotifier;
  readonly registry: Registry;
  readonly plugins: PluginTable;
  readonly aliases: AliasTable<Plugin>;
}

export interface ClusterContext extends HostParts {
  readonly bus: Bus;
  readonly stats: ClusterStats;
  readonly settings: () => ClusterConfig;
}
