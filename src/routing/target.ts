/** All that routing knows of plugins. */
import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Destination } from '../dialogue/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** What takes a new dialogue: one shard of a plugin, or the task that made a relid. */
export interface Target extends Destination {
  /** Whether the target wants even a CANCEL that matches no INVITE. */
  readonly handlesCancel?: boolean;
  /** Why the target cannot take a new dialogue now, if it cannot. */
  refusal(): Refusal | undefined;
}

export interface RoutablePlugin {
  readonly tenant: Tenant;
  readonly name: string;
  /** `undefined` until a version has started. */
  readonly apiVersions: string[] | undefined;
  mayBe(role: 'slp' | 'api'): boolean;
  partitionOf(request: Request): number | undefined;
  target(partition: number | undefined): Target;
}

export const NO_SUCH_SLP: Refusal = { code: 404, reason: 'No SLP of that name' };

/** The names of the host's own APIs and of gortc's. No plugin's API can have one of them. */
export const BUILT_IN = ['apim', 'runtime', 'slphost', 'slpm'];
