import { firstRoute, type Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import { isUri, readUri, type JsipUri } from '../../sandbox/contract/uri.ts';
import type { Names } from '../deploy/names.ts';
import type { Destination, Diversion } from '../jsip/stack.ts';
import type { Plugin } from '../registry/plugin.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import type { Elsewhere } from './elsewhere.ts';

/** A plugin, or the task behind a relid. */
export interface Target extends Destination {
  /** It wants even a CANCEL that matches nothing. */
  readonly handlesCancel?: boolean;
  /** Why it cannot take a new dialogue now, if it cannot. */
  refusal(): Refusal | undefined;
}

/** The task behind a relid. */
export interface Related extends Target {
  slp: string;
  task: number;
}

const MAX_ROUTES = 1024;
const MAX_KEPT_ROUTE = 128;

export const NO_SUCH_SLP: Refusal = { code: 404, reason: 'No SLP of that name' };
const NO_SUCH_RELID: Refusal = { code: 404, reason: 'No task has that relid' };

/** Who gets the dialogues that a tenant's users start. What is another tenant's looks as if it did not exist. */
export class Inbound {
  readonly #tenants: Tenants;
  readonly #names: Names;
  /** Most requests name one of a few routes. */
  readonly #routes = new Map<string, Readonly<JsipUri>>();

  constructor(tenants: Tenants, names: Names) {
    this.#tenants = tenants;
    this.#names = names;
  }

  select(tenant: Tenant, request: Request, elsewhere: Elsewhere | undefined): Target | Diversion | Refusal {
    if (!isUri(request['Request-URI'])) return { code: 400, reason: 'Request-URI is not a URI' };
    const route = firstRoute(request);
    const uri = route === undefined ? readUri(request['Request-URI']) : this.#readRoute(route);
    if (!uri) return { code: 400, reason: 'Router does not begin with a URI' };

    const { relid, type } = route === undefined ? {} : uri.paras;
    if (relid !== undefined)
      return this.#related(tenant, String(relid)) ?? elsewhere?.byRelid(String(relid)) ?? NO_SUCH_RELID;
    if (type === true) return NO_SUCH_SLP;
    const label = type ?? uri.host.split('.', 1).join();
    const plugin =
      this.#slp(tenant, label) ?? (type === undefined ? this.#slp(tenant, tenant.settings.defaultSlp) : undefined);
    if (!plugin) return NO_SUCH_SLP;
    const partition = plugin.partitionOf(request);
    return (partition === undefined ? undefined : elsewhere?.byPartition(partition)) ?? plugin.target(partition);
  }

  #readRoute(route: string): Readonly<JsipUri> | undefined {
    let uri = this.#routes.get(route);
    if (uri || route.length > MAX_KEPT_ROUTE) return uri ?? readUri(route);
    // A copy, which keeps no message alive.
    const text = structuredClone(route);
    if (this.#routes.size >= MAX_ROUTES) this.#routes.clear();
    if ((uri = readUri(text))) this.#routes.set(text, uri);
    return uri;
  }

  #slp(tenant: Tenant, name: string): Plugin | undefined {
    return this.#names.find(tenant, 'slp', name) ?? this.#granted(tenant).find(([slp]) => slp === name)?.[1];
  }

  #related(tenant: Tenant, relid: string): Related | undefined {
    const own = tenant.relids.get(relid);
    if (own) return own;
    const [, maker] =
      this.#granted(tenant).find(([, { name, tenant }]) => tenant.relids.get(relid)?.slp === name) ?? [];
    return maker?.tenant.relids.get(relid);
  }

  #granted({ settings }: Tenant): [slp: string, plugin: Plugin][] {
    return settings.grants.slps.flatMap((grant) => {
      const [owner = '', slp = ''] = grant.split('/');
      const tenant = this.#tenants.get(owner);
      const plugin = tenant && this.#names.find(tenant, 'slp', slp);
      return plugin ? [[slp, plugin]] : [];
    });
  }
}
