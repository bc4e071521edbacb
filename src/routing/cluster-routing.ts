import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Callee, Peer } from '../dialogue/interfaces.ts';
import type { NodeForward } from '../dialogue/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** The callee of a plugin's request, under each name that the callee may have. */
export interface LocationQuery {
  /** The plugin's tenant. */
  tenant: Tenant;
  clients: string[];
  /** The callee's key in the SIP location service. */
  phone: string;
  /** Where a request goes if no node has the callee. */
  otherwise(request: Request): Callee | undefined;
}

/** What the router needs from the other nodes of a cluster. `undefined` means that no other node is responsible. */
export interface ClusterRouting {
  /** Whether this node is unable to reach any other node. */
  isCutOff(): boolean;
  byRelid(relid: string): NodeForward | Refusal | undefined;
  byPartition(partition: number): NodeForward | Refusal | undefined;
  /**
   * For an INVITE whose `Replaces` names no dialogue that this node keeps. The request is routed again once the other nodes
   * have been asked. The result is then the node that keeps the dialogue, or `undefined`.
   */
  byReplaces(sender: Peer, request: Request): NodeForward | undefined;
  /** A lookup takes time, so the result is often a stand-in, which hands its dialogues on when the lookup ends. */
  find(query: LocationQuery, request: Request): Callee | undefined;
  /** The stand-in of a lookup in progress. Later messages must go through it, or they would overtake its queue. */
  pendingLookup(tenant: Tenant, userid: string): Callee | undefined;
}
