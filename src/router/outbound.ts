import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import { readUri } from '../../sandbox/contract/uri.ts';
import type { Directory } from '../sip/parties/directory.ts';
import type { Party } from '../sip/parties/party.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Peers } from '../transport/peers.ts';
import type { Remote } from '../transport/remote.ts';

/**
 * Where a dialogue goes that one of the tenant's plugins starts: to a user, else to a listed server, else to one of its
 * trunks, else nowhere.
 */
export function selectPeer(
  tenant: Tenant,
  request: Request,
  peers: Peers,
  sip?: Directory,
): Remote | Party | undefined {
  const uri = readUri(firstRoute(request) ?? request['Request-URI']);
  if (!uri) return undefined;
  const { homeDomain, servers, grants } = tenant.settings;
  const named = uri.host === '' ? `${uri.user}@${homeDomain}` : uri.userWithHost;
  const plain = sip?.useridAt(tenant, uri) ?? (/^sips?$/i.test(uri.prefix) ? `${uri.user}@${uri.host}` : named);
  const client = peers.user(named) ?? peers.user(plain);
  const user = client?.connection ? client : (sip?.user(plain) ?? client);
  if (user && (user.tenant === tenant || grants.users.includes(user.tenant.name))) return user;

  const host = uri.host.replace(/^\[|\]$/g, '').toLowerCase();
  const server = servers.find(({ address }) => address.host === host && (uri.port === 0 || uri.port === address.port));
  return server ? peers.server(server, tenant) : sip?.trunkFor(tenant, request, uri, plain);
}
