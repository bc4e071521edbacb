import { HostCalls } from '../services/host-calls.ts';
import type { Principal } from '../services/service.ts';
import type { PluginSettings } from '../tenants/settings.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { PluginContext } from './context.ts';
import { CpuShare } from './cpu-share.ts';
import { OwnMetrics } from './own-metrics.ts';
import { Reporter } from './reporter.ts';

/** What the versions of one plugin have in common, so that reloading renews no allowance. */
export class Resources implements Principal {
  readonly context: PluginContext;
  readonly tenant: Tenant;
  readonly name: string;
  readonly reporter: Reporter;
  readonly calls: HostCalls;
  readonly cpu = new CpuShare(this);
  readonly metrics = new OwnMetrics(this);
  settings: PluginSettings;

  constructor(context: PluginContext, tenant: Tenant, name: string) {
    this.context = context;
    this.tenant = tenant;
    this.name = name;
    this.settings = tenant.settingsOf(name);
    this.reporter = new Reporter(context.log.child({ tenant: tenant.name, slp: name }), context.clock, this);
    this.calls = new HostCalls(context.services, this, this.reporter);
  }

  get limits(): PluginSettings['limits'] {
    return this.settings.limits;
  }
}
