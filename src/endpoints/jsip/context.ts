import type { Clock } from '../../base/clock.ts';
import type { LiveConfig } from '../../config/schema.ts';
import type { Stack } from '../../dialogue/stack.ts';

export interface TransportContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly stack: Stack;
}
