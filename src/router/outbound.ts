import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import { readUri } from '../../sandbox/contract/uri.ts';
import { showAddress } from '../config/units.ts';
import type { Tenant } from '../registry/tenant.ts';
import type { Peers } from '../transport/peers.ts';
import type { Remote } from '../transport/remote.ts';

/** Where a dialogue goes that one of the tenant's plugins starts: to a user, else to a listed server, else nowhere. */
export function selectPeer(tenant: Tenant, request: Request, peers: Peers): Remote | undefined {
  const uri = readUri(firstRoute(request) ?? request['Request-URI']);
  if (!uri) return undefined;
  const { homeDomain, servers } = tenant.settings;
  const user = peers.user(uri.host === '' ? `${uri.user}@${homeDomain}` : uri.userWithHost);
  if (user?.tenant === tenant.name) return user;

  const host = uri.host.replace(/^\[|\]$/g, '').toLowerCase();
  const server = servers.find((listed) => listed.host === host && (uri.port === 0 || uri.port === listed.port));
  return server && peers.server(showAddress(server), tenant.name, homeDomain);
}
