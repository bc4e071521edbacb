import type { LocalSip } from '../../sandbox/contract/sip-local.ts';
import type { Billing } from '../charging/billing.ts';
import type { Clock } from '../clock.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Log } from '../log/log.ts';
import type { Switchboard } from '../router/bindings.ts';
import type { ServiceTable } from '../services/host-calls.ts';
import type { Placement } from './placement.ts';

/** The parts of the host that plugins and their versions work with. */
export interface PluginContext {
  readonly root: string;
  /** Begins each relid, by which other nodes find it. Empty outside a cluster. */
  readonly nodeId: string;
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly placement: Placement;
  readonly switchboard: Switchboard;
  readonly sip: LocalSip;
  readonly billing: Billing;
  readonly services: ServiceTable;
}
