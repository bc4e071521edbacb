import type { Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Names } from '../deploy/names.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Peer } from '../jsip/parties.ts';
import type { Destination, Diversion, Stack } from '../jsip/stack.ts';
import type { Directory } from '../sip/parties/directory.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { traceRefusal } from '../trace/tracer.ts';
import type { Peers } from '../transport/peers.ts';
import type { Switchboard } from './bindings.ts';
import type { Elsewhere } from './elsewhere.ts';
import { Inbound, NO_SUCH_SLP } from './inbound.ts';
import { Outbound } from './outbound.ts';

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

/** The stack repeats a call's addresses in each refresh, at no cost to the plugin that chose them. */
const MAX_ADDRESSES_LENGTH = 8192;
const UNWIELDY: Refusal = { code: 513, reason: `From, To and Request-URI may have ${MAX_ADDRESSES_LENGTH} characters` };

/** Finds the other end for each new dialogue, in either direction. */
export class Router implements Switchboard {
  /** While set, peers can start no dialogue. Plugins can, to complete the calls that they have. */
  isDraining = false;
  elsewhere: Elsewhere | undefined;
  readonly #stack: Stack;
  readonly #inbound: Inbound;
  readonly #outbound: Outbound;
  readonly #tenants: Tenants;

  constructor(stack: Stack, peers: Peers, tenants: Tenants, names: Names, sip: Directory | undefined) {
    this.#inbound = new Inbound(tenants, names);
    this.#stack = stack;
    this.#outbound = new Outbound(peers, sip);
    this.#tenants = tenants;
  }

  route(peer: Peer, request: Request): Destination | Diversion | Refusal {
    const isCancel = request.Type === 'CANCEL';
    // What another node sends has a relid, or was on its way before that node knew.
    if (this.isDraining && !peer.isFar) return isCancel ? NO_MATCH : SHUTTING_DOWN;
    const tenant = this.#tenants.get(peer.tenant.name);
    if (!tenant) return { code: 404 };
    const target = this.#inbound.select(tenant, request, peer.isFar ? undefined : this.elsewhere);
    if ('divert' in target) return target;
    if (peer.isFar && target === NO_SUCH_SLP) return BEHIND;
    if (isCancel && !('adopt' in target && target.handlesCancel)) return NO_MATCH;
    const outcome = 'adopt' in target ? (target.refusal() ?? tenant.admit(request) ?? target) : target;
    if ('code' in outcome) traceRefusal(tenant, peer, request, outcome);
    return outcome;
  }

  reroute(peer: Peer, request: Request): void {
    this.#stack.dispatch(peer, request);
  }

  open(tenant: Tenant, request: Request): Dialogue | Refusal {
    const { Type, From, To, 'Request-URI': uri } = request;
    const isUnwieldy = Type === 'INVITE' && From.length + To.length + uri.length > MAX_ADDRESSES_LENGTH;
    const refusal = isUnwieldy ? UNWIELDY : tenant.admit(request);
    if (refusal) return refusal;
    const peer = this.#outbound.select(tenant, request, this.elsewhere);
    if (peer?.takesNewDialogues) return this.#stack.open(peer, request, tenant);
    return !peer && this.elsewhere?.isCutOff() ? CUT_OFF : UNREACHABLE;
  }
}
