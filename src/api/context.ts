import type { Sources } from '../../metrics/stats.ts';
import type { ApiGate } from '../access/api-auth.ts';
import type { Clock } from '../clock.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Names } from '../deploy/names.ts';
import type { Sharing } from '../deploy/sharing.ts';
import type { LogBook } from '../log/log-book.ts';
import type { Log } from '../log/log.ts';
import type { Registry } from '../registry/registry.ts';
import type { Directory } from '../sip/parties/directory.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { Peers } from '../transport/peers.ts';

/** The parts of the host that the API shows and steers. */
export interface ApiContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly log: Log;
  readonly logBook: LogBook;
  readonly tenants: Tenants;
  readonly names: Names;
  readonly peers: Peers;
  readonly sip: Directory;
  readonly registry: Registry;
  readonly cluster: Cluster | undefined;
  readonly sharing: Sharing;
  readonly metrics: Sources;
  readonly urls: { rtc: string };
  readonly gate: () => ApiGate;
  /** Why the host should not be sent new calls, if it should not. */
  readonly notReady: () => string | undefined;
  readonly isDraining: () => boolean;
}
