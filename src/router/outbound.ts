import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import { readUri } from '../../sandbox/contract/uri.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Peers } from '../transport/peers.ts';
import type { Remote } from '../transport/remote.ts';

/** Where a dialogue goes that one of the tenant's plugins starts: to a user, else to a listed server, else nowhere. */
export function selectPeer(tenant: Tenant, request: Request, peers: Peers): Remote | undefined {
  const uri = readUri(firstRoute(request) ?? request['Request-URI']);
  if (!uri) return undefined;
  const { homeDomain, servers, grants } = tenant.settings;
  const named = uri.host === '' ? `${uri.user}@${homeDomain}` : uri.userWithHost;
  const user = peers.user(named) ?? (/^sips?$/i.test(uri.prefix) ? peers.user(`${uri.user}@${uri.host}`) : undefined);
  if (user && (user.tenant === tenant || grants.users.includes(user.tenant.name))) return user;

  const host = uri.host.replace(/^\[|\]$/g, '').toLowerCase();
  const server = servers.find(({ address }) => address.host === host && (uri.port === 0 || uri.port === address.port));
  return server && peers.server(server, tenant);
}
