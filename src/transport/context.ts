import type { Clock } from '../clock.ts';
import type { LiveConfig } from '../config/schema.ts';
import type { Stack } from '../jsip/stack.ts';

export interface TransportContext {
  readonly clock: Clock;
  readonly config: LiveConfig;
  readonly stack: Stack;
}
