import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Destination } from '../dialogue/stack.ts';
import type { PerTenant } from '../tenants/per-tenant.ts';

/** The task that made a relid. A new dialogue that names the relid goes to this task, and not to a new one. */
export interface RelatedTask extends Destination {
  readonly slp: string;
  readonly task: number;
  readonly handlesCancel: boolean;
  /** The reason why the task cannot take another dialogue now, if there is one. */
  refusal(): Refusal | undefined;
}

/** Each tenant's tasks, by relid. */
export type RelidTable = PerTenant<Map<string, RelatedTask>>;
