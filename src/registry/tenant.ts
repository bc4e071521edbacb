import type { Config, Limits } from '../config/schema.ts';
import type { Address } from '../config/units.ts';
import type { Target } from '../router/inbound.ts';
import type { Plugin } from './plugin.ts';

/** The operator's own tenant. */
export const DEFAULT_TENANT = 'default';

export interface TenantSettings {
  /** Where `tel:` numbers are users, and the tenant's name at other servers. */
  homeDomain: string;
  defaultSlp: string;
  limits: Limits;
  servers: Address[];
}

export function defaultTenantSettings({ realm, defaultSlp, limits, jsip }: Config): TenantSettings {
  return { homeDomain: realm, defaultSlp, limits, servers: jsip.servers };
}

/** One customer of the host: all that its users can reach. */
export class Tenant {
  readonly name: string;
  settings: TenantSettings;
  readonly plugins = new Map<string, Plugin>();
  readonly relids = new Map<string, Target>();

  constructor(name: string, settings: TenantSettings) {
    this.name = name;
    this.settings = settings;
  }
}
