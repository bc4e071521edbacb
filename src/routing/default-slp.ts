import { nearest } from '../config/nearest.ts';
import { DEFAULT_TENANT, type Config } from '../config/schema.ts';
import { settingsOf } from '../tenants/settings.ts';

/** The value of `defaultSlp` when the configuration has none. A host need not have such an SLP. */
const UNSET = 'default';

export interface MissingSlp {
  /** Whether the key was written for this tenant. Otherwise the tenant has only inherited the host's. */
  isOwn: boolean;
  message: string;
}

/** Each `defaultSlp` and each entry of `numbers` that names no SLP. `slpsOf` gives the names of a tenant's own SLPs. */
export function* missingDefaultSlps(config: Config, slpsOf: (tenant: string) => string[]): Generator<MissingSlp> {
  for (const tenant of new Set([DEFAULT_TENANT, ...Object.keys(config.tenants)])) {
    const { defaultSlp, numbers, grants } = settingsOf(tenant, config);
    const names = [...slpsOf(tenant), ...grants.slps.map((grant) => grant.slice(grant.indexOf('/') + 1))];
    for (const [number, { slp }] of Object.entries(numbers)) {
      if (slp === undefined || names.includes(slp)) continue;
      const key = `${tenant === DEFAULT_TENANT ? '' : `tenants.${tenant}.`}numbers.${number}.slp`;
      const meant = nearest(slp, names);
      const hint = meant === undefined ? '' : `; did you mean ${meant}?`;
      yield { isOwn: true, message: `${key} is ${slp}, and the tenant ${tenant} has no such SLP${hint}` };
    }
    if (defaultSlp === UNSET || names.includes(defaultSlp)) continue;
    const hasKey = config.tenants[tenant]?.defaultSlp !== undefined;
    const key = hasKey ? `tenants.${tenant}.defaultSlp` : 'defaultSlp';
    const meant = nearest(defaultSlp, names);
    const hint = meant === undefined ? ', so dialogues that name no SLP get 404' : `; did you mean ${meant}?`;
    const message = `${key} is ${defaultSlp}, and the tenant ${tenant} has no such SLP${hint}`;
    yield { isOwn: hasKey || tenant === DEFAULT_TENANT, message };
  }
}
