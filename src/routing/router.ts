import { randomUUID } from 'node:crypto';
import { firstRoute, type Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import { readUri } from '../../sandbox/contract/protocol/uri.ts';
import type { CallRouter } from '../calls/on-behalf.ts';
import type { RelidTable } from '../calls/relids.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer, Principal } from '../dialogue/interfaces.ts';
import { Loopback } from '../dialogue/loopback.ts';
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
import { HostServices, type HostServiceParts } from './host-services.ts';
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

/** SLPs may hand a call over to each other in a circle. */
const MAX_LOOPBACKS = 16;
const MAX_FORWARDS = 70;
const TOO_MANY_HOPS: Refusal = {
  code: 483,
  reason: `A call may pass through ${MAX_LOOPBACKS} SLPs, within its Max-Forwards`,
};

/** The router, as a plugin's dialogues use it. */
export interface OutboundRouter extends CallRouter {
  /** Makes the dialogue for a plugin's first request. `caller` is asked for only if the request is for another SLP. */
  open(tenant: Tenant, request: Request, caller: () => Principal): Dialogue | Refusal;
  /** Routes a peer's request again, because its task ended before seeing the request. */
  reroute(peer: Peer, request: Request): void;
}

export interface RouterOptions extends HostServiceParts {
  stack: Stack;
  peers: Peers;
  aliases: AliasTable;
  relids: RelidTable;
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
  readonly #services: HostServices;
  readonly #tenants: Tenants;
  readonly #traces: TraceRings;
  readonly #cluster: RouterOptions['cluster'];
  readonly #isDraining: () => boolean;

  constructor(options: RouterOptions) {
    const { stack, peers, tenants, aliases, relids, traces, locations, cluster, isDraining } = options;
    this.#stack = stack;
    this.#inbound = new Inbound(tenants, aliases, relids);
    this.#outbound = new Outbound(peers, locations);
    this.#services = new HostServices(options, this.#inbound);
    this.#tenants = tenants;
    this.#traces = traces;
    this.#cluster = cluster;
    this.#isDraining = isDraining;
  }

  route(peer: Peer, request: Request): Destination | NodeForward | Refusal {
    const isCancel = request.Type === 'CANCEL';
    // A request from another node is let in during a drain: it has a relid, or was sent before that node knew of the
    // drain. One from a loopback completes a call in progress.
    if (this.#isDraining() && !peer.isRemote && !peer.loopbacks) return isCancel ? NO_MATCH : SHUTTING_DOWN;
    const tenant = this.#tenants.get(peer.tenant.name);
    if (!tenant) return { code: 404 };
    const cluster = peer.isRemote ? undefined : this.#cluster();
    const target =
      this.#services.select(peer, tenant, request, cluster) ?? this.#inbound.select(peer, tenant, request, cluster);
    if ('forwardToNode' in target) return target;
    if (peer.isRemote && target === NO_SUCH_SLP) return BEHIND;
    if (isCancel && !('adopt' in target && target.handlesCancel)) return NO_MATCH;
    if (request.Type === 'NOTIFY' && target === NO_SUCH_SLP) return NO_MATCH;
    const outcome = 'adopt' in target ? (target.refusal() ?? tenant.quota.admit(request) ?? target) : target;
    if ('code' in outcome) traceRefusal(this.#traces.of(tenant), peer, request, outcome);
    return outcome;
  }

  reroute(peer: Peer, request: Request): void {
    this.#stack.dispatch(peer, request);
  }

  open(tenant: Tenant, request: Request, caller: () => Principal): Dialogue | Refusal {
    const { Type, From, To, 'Request-URI': uri } = request;
    const isUnwieldy = Type === 'INVITE' && From.length + To.length + uri.length > MAX_ADDRESSES_LENGTH;
    const refusal = isUnwieldy ? UNWIELDY : tenant.quota.admit(request);
    if (refusal) return refusal;
    const slp = Type === 'INVITE' ? nextSlpOf(tenant, request) : undefined;
    if (slp !== undefined) return this.#handOver(tenant, request, slp, caller());
    const peer = this.#outbound.select(tenant, request, this.#cluster());
    if (peer && !mayTake(peer, request)) return NO_TLS;
    if (peer?.takesNewDialogues) return this.#stack.open(peer, request, tenant);
    return !peer && this.#cluster()?.isCutOff() ? CUT_OFF : UNREACHABLE;
  }

  openFor(user: Principal, invite: Request, callee: string, slp: string): Dialogue | Refusal {
    const tenant = this.#tenants.get(user.tenant.name);
    if (!tenant) return { code: 404 };
    const inbound = this.#inbound;
    if (!inbound.namesSlp(tenant, invite) && !inbound.hasSlpFor(user, tenant, invite))
      invite.Router = `host;type=${slp}`;
    return tenant.quota.admit(invite) ?? this.#loopBack(user, invite, callee);
  }

  /** The next SLP is the plugin's tenant's. A caller of another tenant reaches it only if it has been granted that one too. */
  #handOver(
    tenant: Tenant,
    invite: Request,
    slp: string,
    { id, loopbacks, speaksSip, standsForJsip, tenant: own }: Principal,
  ): Dialogue | Refusal {
    const grants = this.#tenants.get(own.name)?.settings.grants.slps;
    if (own.name !== tenant.name && !grants?.includes(`${tenant.name}/${slp}`)) return NO_SUCH_SLP;
    return this.#loopBack({ id, tenant, loopbacks, speaksSip, standsForJsip }, invite, `slp:${slp}`);
  }

  #loopBack(user: Principal, invite: Request, callee: string): Dialogue | Refusal {
    const { 'Max-Forwards': given } = invite;
    const hops = typeof given === 'number' ? Math.min(given, MAX_FORWARDS) : MAX_FORWARDS;
    if (hops < 1 || (user.loopbacks ?? 0) >= MAX_LOOPBACKS) return TOO_MANY_HOPS;
    invite['Max-Forwards'] = hops - 1;
    invite.DialogueID = randomUUID();
    return this.#stack.open(Loopback.to(callee, user, this.#stack), invite, user.tenant);
  }
}

/** The SLP that the first `Router` entry names, if that entry is for this host and not for a listed server. */
function nextSlpOf({ settings }: Tenant, request: Request): string | undefined {
  const route = firstRoute(request);
  const { user, host = '', paras } = (route?.includes(';type=') && readUri(route)) || {};
  const isOurs = user === '' && host.toLowerCase() === settings.homeDomain.toLowerCase();
  const isServer = isOurs && settings.servers.some(({ address }) => address.host === host.toLowerCase());
  return isOurs && !isServer && typeof paras?.type === 'string' && paras.relid === undefined ? paras.type : undefined;
}
