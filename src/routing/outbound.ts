import { readParty } from '../../sandbox/contract/protocol/address.ts';
import { firstRoute, type Request } from '../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../sandbox/contract/protocol/sip-fields.ts';
import { readUri, type JsipUri } from '../../sandbox/contract/protocol/uri.ts';
import { unbracketed } from '../base/addresses.ts';
import type { Callee } from '../dialogue/interfaces.ts';
import { JsipEndpoint } from '../endpoints/jsip/jsip-endpoint.ts';
import type { Peers } from '../endpoints/jsip/peers.ts';
import { keyOf, type LocationService } from '../endpoints/sip/registrar/location-service.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { ClusterRouting } from './cluster-routing.ts';

const destinationOf = (request: Request): JsipUri | undefined => readUri(firstRoute(request) ?? request['Request-URI']);

/**
 * Selects the callee of a dialogue that a plugin starts: a user, else a listed server, else a trunk of the plugin's
 * tenant.
 */
export class Outbound {
  readonly #peers: Peers;
  readonly #sip: LocationService | undefined;

  constructor(peers: Peers, sip: LocationService | undefined) {
    this.#peers = peers;
    this.#sip = sip;
  }

  select(tenant: Tenant, request: Request, cluster: ClusterRouting | undefined): Callee | undefined {
    const uri = destinationOf(request);
    if (!uri) return undefined;
    const mayHavePassword = request[SipField.noPassword] !== true;
    if (!mayHavePassword) request[SipField.noPassword] = undefined;
    if (request[SipField.nextHop] === true) {
      request[SipField.nextHop] = undefined;
      if (firstRoute(request) !== undefined) return this.#outside(tenant, request, `@${uri.host}`, cluster);
    }
    const named = uri.host === '' ? `${uri.user}@${tenant.settings.homeDomain}` : uri.userWithHost;
    const plain = this.#useridOf(tenant, request, uri, mayHavePassword) ?? named;
    const user = cluster?.pendingLookup(tenant, plain) ?? this.#user(tenant, named, plain);
    if (!cluster) return user ?? this.#outside(tenant, request, plain);
    // A client that is away ranks below a SIP phone, and that phone may be registered on another node.
    if (user && !(user instanceof JsipEndpoint && !user.connection)) return user;
    const otherwise = (each: Request): Callee | undefined =>
      this.#user(tenant, named, plain) ?? this.#outside(tenant, each, plain, cluster);
    return cluster.find(
      { tenant, clients: named === plain ? [named] : [named, plain], phone: plain, otherwise },
      request,
    );
  }

  /** The user that the destination names, however it is spelt. */
  #useridOf(tenant: Tenant, request: Request, { host, port }: JsipUri, mayHavePassword: boolean): string | undefined {
    const { homeDomain } = tenant.settings;
    const address = readParty(firstRoute(request) ?? request['Request-URI'], homeDomain);
    if (!address) return undefined;
    const isHome = address.domain === homeDomain.toLowerCase() || this.#sip?.isOurs(tenant, host, port);
    const domain = isHome ? homeDomain : address.domain;
    // JSIP reads `a:b@host` as a prefix and a user. For a registered SIP user `a`, `b` is a password (RFC 3261 §19.1.1).
    const colon = address.user.indexOf(':');
    const beforePassword = mayHavePassword && colon > 0 && `${address.user.slice(0, colon)}@${domain}`;
    return beforePassword && this.#sip?.user(beforePassword) ? beforePassword : `${address.user}@${domain}`;
  }

  #user(tenant: Tenant, named: string, plain: string): Callee | undefined {
    const client = this.#peers.user(named) ?? this.#peers.user(plain);
    const user = client?.connection ? client : (this.#sip?.user(plain) ?? client);
    return user && tenant.reaches(user.tenant) ? user : undefined;
  }

  #outside(tenant: Tenant, request: Request, userid: string, cluster?: ClusterRouting): Callee | undefined {
    const uri = destinationOf(request) as JsipUri;
    const host = unbracketed(uri.host).toLowerCase();
    const server = tenant.settings.servers.find(
      ({ address }) => address.host === host && (uri.port === 0 || uri.port === address.port),
    );
    if (server) return this.#peers.server(server, tenant);
    const trunk = this.#sip?.trunkFor(tenant, request, uri, userid);
    if (!cluster || !trunk?.isUnplaced) return trunk;
    trunk.settle();
    return cluster.find({ tenant, clients: [], phone: keyOf(trunk.identity), otherwise: () => undefined }, request);
  }
}
