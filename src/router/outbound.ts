import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import { readUri, type JsipUri } from '../../sandbox/contract/uri.ts';
import { unbracketed } from '../access/addresses.ts';
import type { Callee } from '../jsip/parties.ts';
import { keyOf, type Directory } from '../sip/parties/directory.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Peers } from '../transport/peers.ts';
import { Remote } from '../transport/remote.ts';
import type { Elsewhere } from './elsewhere.ts';

const destinationOf = (request: Request): JsipUri | undefined => readUri(firstRoute(request) ?? request['Request-URI']);

/**
 * Where a dialogue goes that one of a tenant's plugins starts: to a user, else to a listed server, else to one of its
 * trunks, else nowhere.
 */
export class Outbound {
  readonly #peers: Peers;
  readonly #sip: Directory | undefined;

  constructor(peers: Peers, sip: Directory | undefined) {
    this.#peers = peers;
    this.#sip = sip;
  }

  select(tenant: Tenant, request: Request, elsewhere: Elsewhere | undefined): Callee | undefined {
    const uri = destinationOf(request);
    if (!uri) return undefined;
    const named = uri.host === '' ? `${uri.user}@${tenant.settings.homeDomain}` : uri.userWithHost;
    const plain = this.#sip?.useridAt(tenant, uri) ?? (/^sips?$/i.test(uri.prefix) ? `${uri.user}@${uri.host}` : named);
    const user = elsewhere?.searching(tenant, plain) ?? this.#user(tenant, named, plain);
    if (!elsewhere) return user ?? this.#outside(tenant, request, plain);
    // A client that is away comes after a phone, which may be another node's.
    if (user && !(user instanceof Remote && !user.connection)) return user;
    const otherwise = (each: Request): Callee | undefined =>
      this.#user(tenant, named, plain) ?? this.#outside(tenant, each, plain, elsewhere);
    return elsewhere.find(
      { tenant, clients: named === plain ? [named] : [named, plain], phone: plain, otherwise },
      request,
    );
  }

  #user(tenant: Tenant, named: string, plain: string): Callee | undefined {
    const client = this.#peers.user(named) ?? this.#peers.user(plain);
    const user = client?.connection ? client : (this.#sip?.user(plain) ?? client);
    return user && tenant.reaches(user.tenant) ? user : undefined;
  }

  #outside(tenant: Tenant, request: Request, userid: string, elsewhere?: Elsewhere): Callee | undefined {
    const uri = destinationOf(request) as JsipUri;
    const host = unbracketed(uri.host).toLowerCase();
    const server = tenant.settings.servers.find(
      ({ address }) => address.host === host && (uri.port === 0 || uri.port === address.port),
    );
    if (server) return this.#peers.server(server, tenant);
    const trunk = this.#sip?.trunkFor(tenant, request, uri, userid);
    if (!elsewhere || !trunk?.isUnplaced) return trunk;
    trunk.settle();
    return elsewhere.find({ tenant, clients: [], phone: keyOf(trunk.identity), otherwise: () => undefined }, request);
  }
}
