import type { z } from 'zod';
import type { ServiceFailure } from '../../sandbox/contract/boundary/services.ts';
import type { PluginLimit } from '../config/schema.ts';
import type { Tenant } from '../tenants/tenant.ts';

/** The plugin on whose behalf a service acts. */
export interface Principal {
  readonly tenant: Tenant;
  readonly name: string;
  readonly limits: Record<PluginLimit, number>;
}

/** Something that the host does for plugins. `call` comes straight from the isolate, and must be validated. */
export interface Service {
  perform(principal: Principal, call: unknown, signal: AbortSignal): Promise<unknown>;
}

/** A failure that is worded for the plugin's author. */
export class ServiceError extends Error {
  override readonly name: ServiceFailure['name'];
  readonly limit: PluginLimit | 'egress' | undefined;

  constructor(name: ServiceFailure['name'], message: string, limit?: ServiceError['limit']) {
    super(message);
    this.name = name;
    this.limit = limit;
  }
}

export function overLimit({ limits }: Principal, limit: PluginLimit, what: string): ServiceError {
  return new ServiceError('RangeError', `more than ${limits[limit]} ${what} (limits.${limit})`, limit);
}

export const buffersFull = (): ServiceError =>
  new ServiceError('RangeError', 'the tenant is at its limit (limits.buffers)');

export function checked<Call>(shape: z.ZodType<Call>, call: unknown): Call {
  const { data, error } = shape.safeParse(call);
  if (data) return data;
  const [issue] = error?.issues ?? [];
  throw new ServiceError('TypeError', `${String(issue?.path[0] ?? 'the call')} ${issue?.message ?? ''}`.slice(0, 200));
}
