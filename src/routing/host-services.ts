import { readParty } from '../../sandbox/contract/protocol/address.ts';
import { eventOf, type Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { DialogNotifier } from '../calls/dialog-notifier.ts';
import type { DialogueFinder } from '../calls/dialogue-finder.ts';
import { NOTHING_TO_REPLACE, replacing } from '../calls/replacement.ts';
import { Dialogue } from '../dialogue/dialogue.ts';
import { isTrunk, type Peer } from '../dialogue/interfaces.ts';
import type { Destination, NodeForward } from '../dialogue/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { TraceRings } from '../trace/ring.ts';
import type { ClusterRouting } from './cluster-routing.ts';
import type { Inbound } from './inbound.ts';
import type { Target } from './target.ts';

const NOT_YOURS: Refusal = { code: 403, reason: "Only a tenant's own users may watch its users' calls" };

export interface HostServiceParts {
  tenants: Tenants;
  traces: TraceRings;
  finder: DialogueFinder;
  notifier: DialogNotifier;
}

/** The new dialogues that the host serves itself, with no SLP: an INVITE with `Replaces`, and the `dialog` package. */
export class HostServices {
  readonly #parts: HostServiceParts;
  readonly #inbound: Inbound;

  constructor(parts: HostServiceParts, inbound: Inbound) {
    this.#parts = parts;
    this.#inbound = inbound;
  }

  /** Returns `undefined` for a request that goes to an SLP. */
  select(
    peer: Peer,
    tenant: Tenant,
    request: Request,
    cluster: ClusterRouting | undefined,
  ): Target | NodeForward | Refusal | undefined {
    const found = this.#find(peer, tenant, request, cluster);
    // Only the tenant's limits apply, which the router checks.
    return found && 'adopt' in found ? { ...found, refusal: () => undefined } : found;
  }

  #find(
    peer: Peer,
    tenant: Tenant,
    request: Request,
    cluster: ClusterRouting | undefined,
  ): Destination | NodeForward | Refusal | undefined {
    if (request.Type === 'INVITE' && typeof request.Replaces === 'string') {
      const { dialogue } = this.#parts.finder.find(tenant, request.Replaces, peer.id) ?? {};
      if (dialogue instanceof Dialogue) return replacing(dialogue, peer, request);
      const isForSlp = !peer.loopbacks && this.#inbound.namesSlp(tenant, request);
      return cluster?.byReplaces(peer, request) ?? (isForSlp ? undefined : NOTHING_TO_REPLACE);
    }
    if (request.Type !== 'SUBSCRIBE' || eventOf(request) !== 'dialog') return undefined;
    return this.#inbound.namesSlp(tenant, request) ? undefined : this.#watch(peer, tenant, request);
  }

  /** A user in the domain of a trunk or of another server is not the host's to report on. */
  #watch(peer: Peer, tenant: Tenant, request: Request): Destination | Refusal | undefined {
    const { tenants, notifier, traces } = this.#parts;
    const { homeDomain, sip, servers } = tenant.settings;
    const asked = readParty(request['Request-URI'], homeDomain);
    // A lamp's key dials the number that it watches.
    const owner = this.#inbound.userFor(peer, tenant, request);
    const { user, domain = '' } = (owner === undefined ? asked : readParty(owner, homeDomain)) ?? {};
    const isOutside =
      Object.values(sip.trunks).some(({ domains }) => domains.includes(domain)) ||
      servers.some(({ address }) => address.host === domain);
    if (user === undefined || isOutside) return undefined;
    if (isTrunk(peer) || tenants.of(domain) !== tenant) return NOT_YOURS;
    const userid = `${user}@${domain === homeDomain.toLowerCase() ? homeDomain : domain}`;
    const entity = asked && owner !== undefined ? `${asked.user}@${asked.domain}` : userid;
    return notifier.destination(tenant, userid, entity, traces.of(tenant), request);
  }
}
