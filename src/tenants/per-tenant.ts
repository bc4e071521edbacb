import type { Tenant } from './tenant.ts';

/**
 * One value for each tenant, made on first use. Higher layers keep their tables here, so `Tenant` need not import them.
 */
export class PerTenant<Value> {
  readonly #values = new WeakMap<Tenant, Value>();
  readonly #create: (tenant: Tenant) => Value;

  constructor(create: (tenant: Tenant) => Value) {
    this.#create = create;
  }

  of(tenant: Tenant): Value {
    let value = this.#values.get(tenant);
    if (value === undefined) this.#values.set(tenant, (value = this.#create(tenant)));
    return value;
  }
}
