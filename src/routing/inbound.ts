import { readParty } from '../../sandbox/contract/protocol/address.ts';
import { firstRoute, type Request } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import { isUri, readUri, type JsipUri } from '../../sandbox/contract/protocol/uri.ts';
import type { RelatedTask, RelidTable } from '../calls/relids.ts';
import type { NumberDestination } from '../config/numbers.ts';
import { isTrunk, type Peer } from '../dialogue/interfaces.ts';
import type { NodeForward } from '../dialogue/stack.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { AliasTable } from './alias-table.ts';
import type { ClusterRouting } from './cluster-routing.ts';
import { destinationOf, hasNumbers } from './numbers.ts';
import { NO_SUCH_SLP, type RoutablePlugin, type Target } from './target.ts';

const MAX_ROUTES = 1024;
const MAX_KEPT_ROUTE = 128;

const NO_SUCH_RELID: Refusal = { code: 404, reason: 'No task has that relid' };

const useridOf = ({ settings }: Tenant, user: string): string =>
  user.includes('@') ? user : `${user}@${settings.homeDomain}`;

/**
 * Selects the target of a dialogue that a tenant's user starts. Another tenant's SLPs and relids look as if they did
 * not exist, unless they are granted.
 */
export class Inbound {
  readonly #tenants: Tenants;
  readonly #aliases: AliasTable;
  readonly #relids: RelidTable;
  /** A cache of parsed routes, since most requests name one of a few. */
  readonly #routes = new Map<string, Readonly<JsipUri>>();

  constructor(tenants: Tenants, aliases: AliasTable, relids: RelidTable) {
    this.#relids = relids;
    this.#tenants = tenants;
    this.#aliases = aliases;
  }

  select(
    peer: Peer,
    tenant: Tenant,
    request: Request,
    cluster: ClusterRouting | undefined,
  ): Target | NodeForward | Refusal {
    if (!isUri(request['Request-URI'])) return { code: 400, reason: 'Request-URI is not a URI' };
    const route = firstRoute(request);
    const uri = route === undefined ? readUri(request['Request-URI']) : this.#readRoute(route);
    if (!uri) return { code: 400, reason: 'Router does not begin with a URI' };

    const { relid, type } = route === undefined ? {} : uri.paras;
    if (relid !== undefined)
      return this.#related(tenant, String(relid)) ?? cluster?.byRelid(String(relid)) ?? NO_SUCH_RELID;
    if (type === true) return NO_SUCH_SLP;
    const { 'Request-URI': dialled } = request;
    const label = type ?? uri.host.split('.', 1).join();
    const plugin = this.#slp(tenant, label) ?? (type === undefined ? this.#unnamed(peer, tenant, request) : undefined);
    if (!plugin) return NO_SUCH_SLP;
    const partition = plugin.partitionOf(request);
    const elsewhere = partition === undefined ? undefined : cluster?.byPartition(partition);
    // The request will be routed again, and only the dialled number leads to this SLP.
    if (elsewhere) request['Request-URI'] = dialled;
    return elsewhere ?? plugin.target(partition);
  }

  /** Whether the request says which SLP or task it is for. */
  namesSlp(tenant: Tenant, request: Request): boolean {
    const route = firstRoute(request);
    const uri = readUri(route ?? request['Request-URI']);
    const { relid, type } = (route !== undefined && uri?.paras) || {};
    return (relid ?? type ?? this.#slp(tenant, uri?.host.split('.', 1).join() ?? '')) !== undefined;
  }

  /** Whether a request that names no SLP would have one. */
  hasSlpFor(peer: Pick<Peer, 'id'>, tenant: Tenant, request: Request): boolean {
    return this.#slp(tenant, this.#number(peer, tenant, request)?.slp ?? tenant.settings.defaultSlp) !== undefined;
  }

  /** The user that the dialled number leads to, if it leads to one. */
  userFor(peer: Peer, tenant: Tenant, request: Request): string | undefined {
    const { user } = this.#number(peer, tenant, request) ?? {};
    return user === undefined ? undefined : useridOf(tenant, user);
  }

  /** The SLP of the dialled number, or else the default one. A number that leads to a user is replaced by that user. */
  #unnamed(peer: Peer, tenant: Tenant, request: Request): RoutablePlugin | undefined {
    const { slp = tenant.settings.defaultSlp, user } = this.#number(peer, tenant, request) ?? {};
    if (user !== undefined) request['Request-URI'] = useridOf(tenant, user);
    return this.#slp(tenant, slp);
  }

  /** A user may dial an extension in somebody else's domain. What a trunk sends is for us, whatever its domain. */
  #number(peer: Pick<Peer, 'id'>, tenant: Tenant, request: Request): NumberDestination | undefined {
    const { numbers, homeDomain } = tenant.settings;
    const address = hasNumbers(numbers) ? readParty(request['Request-URI'], homeDomain) : undefined;
    if (!address) return undefined;
    const { user, domain, key } = address;
    const isOwnDomain =
      domain === homeDomain.toLowerCase() || (this.#tenants.hasDomain(domain) && this.#tenants.of(domain) === tenant);
    return key === user || isOwnDomain || isTrunk(peer) ? destinationOf(numbers, user) : undefined;
  }

  #readRoute(route: string): Readonly<JsipUri> | undefined {
    let uri = this.#routes.get(route);
    if (uri || route.length > MAX_KEPT_ROUTE) return uri ?? readUri(route);
    // Copy the string, since a slice would keep the whole message in memory.
    const text = structuredClone(route);
    if (this.#routes.size >= MAX_ROUTES) this.#routes.clear();
    if ((uri = readUri(text))) this.#routes.set(text, uri);
    return uri;
  }

  #slp(tenant: Tenant, name: string): RoutablePlugin | undefined {
    return this.#aliases.find(tenant, 'slp', name) ?? this.#granted(tenant).find(([slp]) => slp === name)?.[1];
  }

  #related(tenant: Tenant, relid: string): RelatedTask | undefined {
    const own = this.#relids.of(tenant).get(relid);
    if (own) return own;
    const [, maker] =
      this.#granted(tenant).find(([, { name, tenant }]) => this.#relids.of(tenant).get(relid)?.slp === name) ?? [];
    return maker && this.#relids.of(maker.tenant).get(relid);
  }

  #granted({ settings }: Tenant): [slp: string, plugin: RoutablePlugin][] {
    return settings.grants.slps.flatMap((grant) => {
      const [owner = '', slp = ''] = grant.split('/');
      const tenant = this.#tenants.get(owner);
      const plugin = tenant && this.#aliases.find(tenant, 'slp', slp);
      return plugin ? [[slp, plugin]] : [];
    });
  }
}
