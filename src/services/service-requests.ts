import type { PluginStats } from '../../metrics/stats.ts';
import type { ServiceFailure, Services } from '../../sandbox/contract/boundary/services.ts';
import type { PluginLimit } from '../config/schema.ts';
import { weightOf } from '../dialogue/weight.ts';
import { buffersFull, overLimit, ServiceError, type Principal, type Service } from './service.ts';

export type ServiceTable = Record<keyof Services, Service>;

export type Outcome = [error: ServiceFailure | null, result: unknown];

const AT_ONCE = { fetch: 'fetches', store: 'storeCalls' } as const satisfies Record<keyof Services, PluginLimit>;

/** Where the outcomes of one plugin's requests are counted and logged. */
export interface ServiceReporter {
  readonly stats: Pick<PluginStats, 'calls'>;
  line(level: 'error', fields: object, text: string): void;
  denied(reason: string): void;
  limitHit(limit: PluginLimit): void;
}

/** One plugin's requests to the host's services, over all of its instances. */
export class ServiceRequests {
  readonly #services: ServiceTable;
  readonly #principal: Principal;
  readonly #reporter: ServiceReporter;
  readonly #underWay = { fetch: 0, store: 0 };

  constructor(services: ServiceTable, principal: Principal, reporter: ServiceReporter) {
    this.#services = services;
    this.#principal = principal;
    this.#reporter = reporter;
  }

  /** Never rejects. */
  async make(service: keyof Services, call: unknown, signal: AbortSignal): Promise<Outcome> {
    const { stats } = this.#reporter;
    try {
      const result = await this.#perform(service, call, signal);
      stats.calls[service].add('ok');
      return [null, result];
    } catch (error) {
      stats.calls[service].add('failed');
      return [this.#worded(service, error), null];
    }
  }

  async #perform(service: keyof Services, call: unknown, signal: AbortSignal): Promise<unknown> {
    const principal = this.#principal;
    const { tenant, limits } = principal;
    if (this.#underWay[service] >= limits[AT_ONCE[service]])
      throw overLimit(principal, AT_ONCE[service], 'calls at once');
    if (tenant.quota.requestRefusal()) throw buffersFull();
    const weight = weightOf(call);
    this.#underWay[service]++;
    tenant.quota.bytes += weight;
    try {
      return await this.#services[service].perform(principal, call, signal);
    } finally {
      this.#underWay[service]--;
      tenant.quota.bytes -= weight;
    }
  }

  #worded(service: keyof Services, error: unknown): ServiceFailure {
    if (!(error instanceof ServiceError)) {
      this.#reporter.line('error', {}, `${service} failed in the host: ${String(error)}`);
      return { name: 'Error', message: `${service}: it failed in the host, whose log has the cause` };
    }
    if (error.limit === 'egress') this.#reporter.denied(error.message);
    else if (error.limit) this.#reporter.limitHit(error.limit);
    return { name: error.name, message: `${service}: ${error.message}` };
  }
}
