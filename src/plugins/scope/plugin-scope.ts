import { CallTable } from '../../calls/call-table.ts';
import type { FindResumer } from '../../calls/resumption-queue.ts';
import { ServiceRequests } from '../../services/service-requests.ts';
import type { Principal } from '../../services/service.ts';
import type { PluginSettings } from '../../tenants/settings.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { History } from '../versions/history.ts';
import type { PluginContext } from './context.ts';
import { CpuShare } from './cpu-share.ts';
import { DrainingInstances } from './draining.ts';
import { OwnMetrics } from './own-metrics.ts';
import { Reporter } from './reporter.ts';

/** What all instances of one plugin share. A reload therefore resets no limit, and loses no call. */
export class PluginScope implements Principal {
  readonly context: PluginContext;
  readonly tenant: Tenant;
  readonly name: string;
  readonly reporter: Reporter;
  readonly serviceRequests: ServiceRequests;
  readonly cpu = new CpuShare(this);
  readonly metrics = new OwnMetrics(this);
  readonly draining = new DrainingInstances(this);
  readonly calls: CallTable;
  readonly history: History;
  settings: PluginSettings;
  /** What its live version exports: `slp`, `api` or both. */
  roles: string[] | undefined;
  loadedAt: Date | undefined;
  /** How many instances it has had. */
  started = 0;
  /** The last version that has run past `limits.turnTime`. */
  loopingVersion: number | undefined;

  constructor(context: PluginContext, tenant: Tenant, name: string, findResumer: FindResumer) {
    this.context = context;
    this.tenant = tenant;
    this.name = name;
    this.settings = tenant.settingsOf(name);
    this.reporter = new Reporter(context.log.child({ tenant: tenant.name, slp: name }), context.clock, this);
    this.serviceRequests = new ServiceRequests(context.services, this, this.reporter);
    this.calls = new CallTable(this, findResumer);
    this.history = new History(this);
  }

  get limits(): PluginSettings['limits'] {
    return this.settings.limits;
  }
}
