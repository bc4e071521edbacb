import type { LocalSip } from '../../../sandbox/contract/protocol/sip-local.ts';
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log/log.ts';
import type { Snapshots } from '../../base/snapshots.ts';
import type { RelidTable } from '../../calls/relids.ts';
import type { Billing } from '../../charging/billing.ts';
import type { LiveConfig } from '../../config/schema.ts';
import type { OutboundRouter } from '../../routing/router.ts';
import type { ServiceTable } from '../../services/service-requests.ts';
import type { TraceRings } from '../../trace/ring.ts';
import type { Placement } from './placement.ts';

/** The parts of the host that plugins and their instances work with. */
export interface PluginContext {
  /** As the operator has named it. It may be a link that is switched while the host runs. */
  readonly root: string;
  readonly dataFolder: string;
  /** Begins each relid, by which other nodes find it. Empty outside a cluster. */
  readonly nodeId: string;
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly placement: Placement;
  readonly router: OutboundRouter;
  readonly relids: RelidTable;
  readonly traces: TraceRings;
  readonly sip: LocalSip;
  readonly billing: Billing;
  readonly snapshots: Snapshots;
  readonly services: ServiceTable;
}
