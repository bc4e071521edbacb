import type { Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Callee } from '../jsip/parties.ts';
import type { Diversion } from '../jsip/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** Whom a plugin wants, by each name that it may have. */
export interface Wanted {
  /** The tenant whose plugin it is. */
  tenant: Tenant;
  clients: string[];
  /** As the SIP directory knows it. */
  phone: string;
  /** Where a request goes if no node has it. */
  otherwise(request: Request): Callee | undefined;
}

/** What the router needs of the other nodes of a cluster. `undefined` means that it is none of theirs. */
export interface Elsewhere {
  /** No other node can be asked anything. */
  isCutOff(): boolean;
  byRelid(relid: string): Diversion | Refusal | undefined;
  byPartition(partition: number): Diversion | Refusal | undefined;
  /** The answer takes time, so this is often a stand-in, which hands its dialogues on when it comes. */
  find(wanted: Wanted, request: Request): Callee | undefined;
  /** That stand-in, while there is one: what is sent later must not overtake what waits in it. */
  searching(tenant: Tenant, userid: string): Callee | undefined;
}
