import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { readUri } from '../../sandbox/contract/uri.ts';
import type { Destination } from '../jsip/stack.ts';
import type { Tenant } from '../registry/tenant.ts';

/** A plugin, or the task behind a relid. */
export interface Target extends Destination {
  /** Why it cannot take a new dialogue now, if it cannot. */
  refusal(): Refusal | undefined;
}

const NO_SUCH_SLP: Refusal = { code: 404, reason: 'No SLP of that name' };

/** Who gets a dialogue that one of the tenant's users starts. */
export function selectTarget(tenant: Tenant, request: Request): Target | Refusal {
  const requestUri = readUri(request['Request-URI']);
  if (!requestUri) return { code: 400, reason: 'Request-URI is not a URI' };
  const route = firstRoute(request);
  const uri = route === undefined ? requestUri : readUri(route);
  if (!uri) return { code: 400, reason: 'Router does not begin with a URI' };

  const { relid, type } = route === undefined ? {} : uri.paras;
  if (relid !== undefined) return tenant.relids.get(String(relid)) ?? { code: 404, reason: 'No task has that relid' };
  if (type !== undefined) return (typeof type === 'string' && tenant.plugins.get(type)) || NO_SUCH_SLP;
  const [label = ''] = uri.host.split('.', 1);
  return tenant.plugins.get(label) ?? tenant.plugins.get(tenant.settings.defaultSlp) ?? NO_SUCH_SLP;
}
