import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { RelidTable } from '../calls/relids.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer } from '../dialogue/interfaces.ts';
import { mayTake, NO_TLS } from '../dialogue/security.ts';
import type { Destination, NodeForward, Stack } from '../dialogue/stack.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import type { LocationService } from '../endpoints/sip/registrar/location-service.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { TraceRings } from '../trace/ring.ts';
import { traceRefusal } from '../trace/tracer.ts';
import type { AliasTable } from './alias-table.ts';
import type { ClusterRouting } from './cluster-routing.ts';
import { Inbound } from './inbound.ts';
import { Outbound } from './outbound.ts';
import { NO_SUCH_SLP } from './target.ts';

const NO_MATCH: Refusal = { code: 481 };
export const UNREACHABLE: Refusal = { code: 480, reason: 'No user, server or trunk of that name can be reached' };
const CUT_OFF: Refusal = {
  code: 480,
  reason: 'No user of that name is on this node, and the others cannot be reached',
};
export const BEHIND: Refusal = {
  code: 503,
  reason: 'The node that is to take it does not have the SLP',
  retryAfter: 1,
};
const SHUTTING_DOWN: Refusal = { code: 503, reason: 'The server is shutting down', retryAfter: 5 };

/** The stack copies a call's addresses into each session refresh, at no cost to the plugin that chose them. */
const MAX_ADDRESSES_LENGTH = 8192;
const UNWIELDY: Refusal = { code: 513, reason: `From, To and Request-URI may have ${MAX_ADDRESSES_LENGTH} characters` };

/** The router, as a plugin's dialogues use it. */
export interface OutboundRouter {
  /** Makes the dialogue for a plugin's first request. */
  open(tenant: Tenant, request: Request): Dialogue | Refusal;
  /** Routes a peer's request again, because its task ended before seeing the request. */
  reroute(peer: Peer, request: Request): void;
}

export interface RouterOptions {
  stack: Stack;
  peers: Peers;
  tenants: Tenants;
  aliases: AliasTable;
  relids: RelidTable;
  traces: TraceRings;
  /** Absent if the host speaks no SIP. */
  locations: LocationService | undefined;
  /** Returns `undefined` on a host that is in no cluster. */
  cluster: () => ClusterRouting | undefined;
  /** While the host drains, peers can start no dialogue. Plugins still can, to complete their calls. */
  isDraining: () => boolean;
}

/** Finds the other end for each new dialogue, in either direction. */
export class Router implements OutboundRouter {
  readonly #stack: Stack;
  readonly #inbound: Inbound;
  readonly #outbound: Outbound;
  readonly #tenants: Tenants;
  readonly #traces: TraceRings;
  readonly #cluster: RouterOptions['cluster'];
  readonly #isDraining: () => boolean;

  constructor({ stack, peers, tenants, aliases, relids, traces, locations, cluster, isDraining }: RouterOptions) {
    this.#stack = stack;
    this.#inbound = new Inbound(tenants, aliases, relids);
    this.#outbound = new Outbound(peers, locations);
    this.#tenants = tenants;
    this.#traces = traces;
    this.#cluster = cluster;
    this.#isDraining = isDraining;
  }

  route(peer: Peer, request: Request): Destination | NodeForward | Refusal {
    const isCancel = request.Type === 'CANCEL';
    // A request from another node is let in during a drain: it has a relid, or was sent before that node knew of the
    // drain.
    if (this.#isDraining() && !peer.isRemote) return isCancel ? NO_MATCH : SHUTTING_DOWN;
    const tenant = this.#tenants.get(peer.tenant.name);
    if (!tenant) return { code: 404 };
    const target = this.#inbound.select(tenant, request, peer.isRemote ? undefined : this.#cluster());
    if ('forwardToNode' in target) return target;
    if (peer.isRemote && target === NO_SUCH_SLP) return BEHIND;
    if (isCancel && !('adopt' in target && target.handlesCancel)) return NO_MATCH;
    const outcome = 'adopt' in target ? (target.refusal() ?? tenant.quota.admit(request) ?? target) : target;
    if ('code' in outcome) traceRefusal(this.#traces.of(tenant), peer, request, outcome);
    return outcome;
  }

  reroute(peer: Peer, request: Request): void {
    this.#stack.dispatch(peer, request);
  }

  open(tenant: Tenant, request: Request): Dialogue | Refusal {
    const { Type, From, To, 'Request-URI': uri } = request;
    const isUnwieldy = Type === 'INVITE' && From.length + To.length + uri.length > MAX_ADDRESSES_LENGTH;
    const refusal = isUnwieldy ? UNWIELDY : tenant.quota.admit(request);
    if (refusal) return refusal;
    const peer = this.#outbound.select(tenant, request, this.#cluster());
    if (peer && !mayTake(peer, request)) return NO_TLS;
    if (peer?.takesNewDialogues) return this.#stack.open(peer, request, tenant);
    return !peer && this.#cluster()?.isCutOff() ? CUT_OFF : UNREACHABLE;
  }
}
