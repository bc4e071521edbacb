import type { Sources } from '../../metrics/stats.ts';
import type { ApiGate } from '../access/api-auth.ts';
import type { Clock } from '../base/clock.ts';
import type { LogBuffer } from '../base/log/log-buffer.ts';
import type { Log } from '../base/log/log.ts';
import type { RelidTable } from '../calls/relids.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import type { LocationService } from '../endpoints/sip/registrar/location-service.ts';
import type { Registry } from '../plugins/discovery/registry.ts';
import type { Plugin, PluginTable } from '../plugins/lifecycle/plugin.ts';
import type { Replicator } from '../plugins/versions/replicator.ts';
import type { AliasTable } from '../routing/alias-table.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { TraceRings } from '../trace/ring.ts';
import type { ReloadReport } from './routes/shapes.ts';

/** The parts of the host that the API shows and controls. */
export interface ApiContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly logBuffer: LogBuffer;
  readonly tenants: Tenants;
  readonly plugins: PluginTable;
  readonly aliases: AliasTable<Plugin>;
  readonly relids: RelidTable;
  readonly traces: TraceRings;
  readonly peers: Peers;
  readonly sip: LocationService;
  readonly registry: Registry;
  readonly cluster: Cluster | undefined;
  readonly replicator: Replicator;
  readonly metrics: Sources;
  readonly urls: { rtc: string };
  readonly gate: () => ApiGate;
  /** Why the host should not be sent new calls, if it should not. */
  readonly notReady: () => string | undefined;
  readonly reload: () => Promise<ReloadReport>;
  readonly isDraining: () => boolean;
}
