import type { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Clock } from '../../clock.ts';
import type { LiveConfig } from '../../config/schema.ts';
import type { Stack } from '../../jsip/stack.ts';
import type { Addresses } from '../mapping/addresses.ts';
import type { Transactions } from '../transaction/layer.ts';
import type { Leg } from './leg.ts';

export interface SipContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly stack: Stack;
  readonly transactions: Transactions;
  readonly addresses: Addresses;
  /** By our tag. */
  readonly legs: ChurnMap<string, Leg>;
}
