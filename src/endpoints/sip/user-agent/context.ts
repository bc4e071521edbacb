import type { ChurnMap } from '../../../../sandbox/contract/churn-map.ts';
import type { Clock } from '../../../base/clock.ts';
import type { Log } from '../../../base/log/log.ts';
import type { LiveConfig } from '../../../config/schema.ts';
import type { Stack } from '../../../dialogue/stack.ts';
import type { NonceCounts } from '../auth/digest.ts';
import type { Addresses } from '../mapping/addresses.ts';
import type { Transactions } from '../transaction/layer.ts';
import type { TrunkTable } from '../trunks/trunk-table.ts';
import type { SipUserAgent } from './user-agent.ts';

export interface SipContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly stack: Stack;
  readonly transactions: Transactions;
  readonly addresses: Addresses;
  readonly log: Log;
  readonly trunks: TrunkTable;
  readonly nonceCounts: NonceCounts;
  /** Every user agent, by its local tag. */
  readonly agents: ChurnMap<string, SipUserAgent>;
}
