import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { readUri } from '../../sandbox/contract/uri.ts';
import type { Destination } from '../jsip/stack.ts';
import type { Plugin } from '../registry/plugin.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';

/** A plugin, or the task behind a relid. */
export interface Target extends Destination {
  /** Why it cannot take a new dialogue now, if it cannot. */
  refusal(): Refusal | undefined;
}

const NO_SUCH_SLP: Refusal = { code: 404, reason: 'No SLP of that name' };
const NO_SUCH_RELID: Refusal = { code: 404, reason: 'No task has that relid' };

/** Who gets a dialogue that one of the tenant's users starts. What is another tenant's looks as if it did not exist. */
export function selectTarget(tenant: Tenant, request: Request, tenants: Tenants): Target | Refusal {
  const requestUri = readUri(request['Request-URI']);
  if (!requestUri) return { code: 400, reason: 'Request-URI is not a URI' };
  const route = firstRoute(request);
  const uri = route === undefined ? requestUri : readUri(route);
  if (!uri) return { code: 400, reason: 'Router does not begin with a URI' };

  const { relid, type } = route === undefined ? {} : uri.paras;
  if (relid !== undefined) return findRelid(tenant, String(relid), tenants) ?? NO_SUCH_RELID;
  if (type !== undefined) return (typeof type === 'string' && findSlp(tenant, type, tenants)) || NO_SUCH_SLP;
  const [label = ''] = uri.host.split('.', 1);
  return findSlp(tenant, label, tenants) ?? findSlp(tenant, tenant.settings.defaultSlp, tenants) ?? NO_SUCH_SLP;
}

function findSlp(tenant: Tenant, name: string, tenants: Tenants): Plugin | undefined {
  return tenant.plugins.get(name) ?? grantedSlps(tenant, tenants).find((plugin) => plugin.name === name);
}

function findRelid(tenant: Tenant, relid: string, tenants: Tenants): Target | undefined {
  const own = tenant.relids.get(relid);
  if (own) return own;
  const granted = grantedSlps(tenant, tenants).find(({ name, tenant }) => tenant.relids.get(relid)?.slp === name);
  return granted?.tenant.relids.get(relid);
}

function grantedSlps({ settings }: Tenant, tenants: Tenants): Plugin[] {
  return settings.grants.slps.flatMap((grant) => {
    const [owner = '', slp = ''] = grant.split('/');
    return tenants.get(owner)?.plugins.get(slp) ?? [];
  });
}
