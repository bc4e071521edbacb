import type { ClusterStats } from '../../metrics/stats.ts';
import type { Clock } from '../clock.ts';
import type { ClusterConfig } from '../config/cluster.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Names } from '../deploy/names.ts';
import type { Stack } from '../jsip/stack.ts';
import type { Log } from '../log/log.ts';
import type { Registry } from '../registry/registry.ts';
import type { Directory } from '../sip/parties/directory.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { Peers } from '../transport/peers.ts';
import type { Bus } from './bus.ts';

/** The parts of the host that a cluster joins to those of others. */
export interface HostParts {
  /** This node's, for this run of its process. */
  readonly id: string;
  readonly root: string;
  /** For the timers of dialogues. Those that watch over NATS and the nodes run in real time. */
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly urls: { api: string };
  readonly tenants: Tenants;
  readonly stack: Stack;
  readonly peers: Peers;
  readonly sip: Directory;
  readonly registry: Registry;
  readonly names: Names;
}

export interface ClusterContext extends HostParts {
  readonly bus: Bus;
  readonly stats: ClusterStats;
  readonly settings: () => ClusterConfig;
}
