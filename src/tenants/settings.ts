/** The effective settings of a tenant and of each of its plugins, with inherited values filled in. */
import { GUEST_LIMITS, type GuestLimits } from '../../sandbox/contract/boundary/turn.ts';
import { PLUGIN_LIMITS } from '../config/limits.ts';
import type { Numbers } from '../config/numbers.ts';
import {
  DEFAULT_TENANT,
  EMPTY_TENANT,
  type ClientAuth,
  type Config,
  type EgressEntry,
  type ListedServer,
  type PluginLimit,
  type TenantConfig,
  type TenantLimit,
} from '../config/schema.ts';
import { NO_PARTIES, type SipParties } from '../config/sip.ts';

/** The value of `runner` that gives a plugin a runner of its own. */
export const OWN_RUNNER = 'own';

/** What `cpuShare: auto` means for a tenant other than the operator's, in percent of a core. */
const STRANGERS_CPU_SHARE = 50;

export interface PluginSettings {
  limits: Record<PluginLimit, number>;
  runner: string;
  secrets: Record<string, string>;
  realm: string;
}

export interface TenantSettings {
  /** The domain in which `tel:` numbers are users. It is also the tenant's name at other servers. */
  homeDomain: string;
  defaultSlp: string;
  numbers: Numbers;
  limits: Record<TenantLimit, number>;
  clients: Config['clients'];
  egress: EgressEntry[];
  servers: ListedServer[];
  sip: SipParties;
  grants: TenantConfig['grants'];
  auth: ClientAuth;
  hasOwnAuth: boolean;
  /** `plugins` has the plugins that the configuration names. `otherPlugins` applies to all the rest. */
  plugins: Map<string, PluginSettings>;
  otherPlugins: PluginSettings;
}

/** The settings that are fixed for the life of an instance. Changing one takes a new instance. */
export function fixedSettings({ limits, ...others }: PluginSettings) {
  const guestLimits = Object.fromEntries(GUEST_LIMITS.map((name) => [name, limits[name]])) as GuestLimits;
  return { ...others, guestLimits, memory: limits.memory };
}

export function settingsOf(name: string, config: Config): TenantSettings {
  const own = (Object.hasOwn(config.tenants, name) && config.tenants[name]) || EMPTY_TENANT;
  const isOperator = name === DEFAULT_TENANT;
  const limits = { ...config.limits, ...own.limits };
  const inherited = Object.fromEntries(Object.entries(limits).filter(([key]) => key in PLUGIN_LIMITS)) as typeof limits;
  const homeDomain = isOperator ? config.realm : (own.domains[0] ?? config.realm);
  const ownAuth = own.auth?.jwt || own.auth?.authUrl ? own.auth : undefined;
  const tenantRunner = own.runner === OWN_RUNNER ? name : (own.runner ?? name);

  const pluginSettings = (plugin?: TenantConfig['plugins'][string]): PluginSettings => {
    const { cpuShare, ...others } = { ...inherited, ...plugin?.limits };
    const secrets = Object.entries({ ...own.secrets, ...plugin?.secrets });
    return {
      limits: { ...others, cpuShare: cpuShare !== 'auto' ? cpuShare : isOperator ? Infinity : STRANGERS_CPU_SHARE },
      runner: plugin?.runner ?? tenantRunner,
      secrets: Object.fromEntries(secrets.map(([key, { value }]) => [key, value])),
      realm: homeDomain,
    };
  };

  return {
    homeDomain,
    defaultSlp: own.defaultSlp ?? config.defaultSlp,
    numbers: isOperator ? config.numbers : own.numbers,
    limits,
    clients: { ...config.clients, ...own.clients },
    egress: own.egress ?? (isOperator ? config.egress : []),
    servers: own.servers ?? (isOperator ? config.jsip.servers : []),
    sip: (isOperator ? config.sip : own.sip) ?? NO_PARTIES,
    grants: { charging: isOperator, cdrs: isOperator, ...own.grants },
    auth: ownAuth ?? config.auth,
    hasOwnAuth: ownAuth !== undefined,
    plugins: new Map(Object.entries(own.plugins).map(([slp, plugin]) => [slp, pluginSettings(plugin)])),
    otherPlugins: pluginSettings(),
  };
}
