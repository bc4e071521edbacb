import type { Tenant } from '../../tenants/tenant.ts';

/** Makes a change on this node, and then on all other nodes. */
export interface Replicator {
  /** `archive` is what the change puts into the plugin's folder. */
  plugin<Result>(tenant: Tenant, name: string, change: () => Promise<Result>, archive?: Uint8Array): Promise<Result>;
  names(tenant: Tenant, change: () => Promise<void>): Promise<void>;
}

export const NO_REPLICATION: Replicator = {
  plugin: (_tenant, _name, change) => change(),
  names: (_tenant, change) => change(),
};
