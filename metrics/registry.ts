import { collectDefaultMetrics, Registry } from 'prom-client';
import { publishCluster } from './cluster-series.ts';
import { publishBilling, publishHost, publishRecovery, publishSip } from './host-series.ts';
import { seriesIn } from './series.ts';
import type { Sources } from './stats.ts';
import { publishPlugins, publishTenants, publishTrunks } from './tenant-series.ts';

/** Gauges whose names end in `_total`, which promtool refuses. Each is the sum of a series that stays. */
const MISNAMED_DEFAULTS = [
  'nodejs_active_handles_total',
  'nodejs_active_requests_total',
  'nodejs_active_resources_total',
];

export function createRegistry(sources: Sources): Registry {
  const registry = new Registry();
  const series = seriesIn(registry);
  publishHost(series, sources);
  publishBilling(series, () => sources.billing());
  publishRecovery(series, () => sources.recovery());
  publishSip(series, () => sources.sip());
  if (sources.cluster) publishCluster(series, sources.cluster);
  publishTenants(series, () => sources.tenants());
  publishTrunks(series, () => sources.trunks());
  publishPlugins(series, () => sources.plugins());
  collectDefaultMetrics({ register: registry });
  for (const name of MISNAMED_DEFAULTS) registry.removeSingleMetric(name);
  return registry;
}

/** For one scrape by a tenant: the series that have its label, and no others. */
export function createTenantRegistry(sources: Sources, name: string): Registry {
  const registry = new Registry();
  const series = seriesIn(registry);
  const tenants = sources.tenants().filter((tenant) => tenant.name === name);
  const plugins = sources.plugins().filter((plugin) => plugin.tenant === name);
  const trunks = sources.trunks().filter((trunk) => trunk.tenant === name);
  publishTenants(series, () => tenants);
  publishTrunks(series, () => trunks);
  publishPlugins(series, () => plugins);
  return registry;
}
