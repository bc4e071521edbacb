import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Callee } from '../dialogue/interfaces.ts';
import type { NodeForward } from '../dialogue/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** Whom a plugin wants, by each name that it may have. */
export interface LocationQuery {
  /** The tenant whose plugin it is. */
  tenant: Tenant;
  clients: string[];
  /** As the SIP directory knows it. */
  phone: string;
  /** Where a request goes if no node has it. */
  otherwise(request: Request): Callee | undefined;
}

/** What the router needs of the other nodes of a cluster. `undefined` means that it is none of theirs. */
export interface ClusterRouting {
  /** No other node can be asked anything. */
  isCutOff(): boolean;
  byRelid(relid: string): NodeForward | Refusal | undefined;
  byPartition(partition: number): NodeForward | Refusal | undefined;
  /** The answer takes time, so this is often a stand-in, which hands its dialogues on when it comes. */
  find(query: LocationQuery, request: Request): Callee | undefined;
  /** That stand-in, while there is one: what is sent later must not overtake what waits in it. */
  pendingLookup(tenant: Tenant, userid: string): Callee | undefined;
}
