import { hash } from 'node:crypto';
import type { SnapshotSource } from '../../../base/snapshots.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Identity } from '../auth/authenticator.ts';
import type { SipEndpoint } from '../user-agent/sip-endpoint.ts';
import type { BindingSnapshot } from './binding.ts';

export interface RegistrationSnapshot {
  kind: 'registration';
  tenant: string;
  id: string;
  trunk: string | undefined;
  passwordCheck: string | undefined;
  bindings: BindingSnapshot[];
}

/** Shows whether a user's password has changed since a snapshot. It has only 12 bits, so one wrong guess in 4,096 matches it too. */
export const passwordCheckOf = ({ id, password }: Identity): string | undefined =>
  password === undefined ? undefined : hash('sha256', `${id}\n${password}`, 'hex').slice(0, 3);

/** The bindings of one user or trunk, in the store of snapshots. */
export class StoredRegistration implements SnapshotSource {
  readonly goesOn = true;
  readonly #endpoint: SipEndpoint;

  constructor(endpoint: SipEndpoint) {
    this.#endpoint = endpoint;
  }

  get tenant(): Tenant {
    return this.#endpoint.tenant;
  }

  snapshot(): RegistrationSnapshot {
    const { identity, tenant, id, bindings } = this.#endpoint;
    return {
      kind: 'registration',
      tenant: tenant.name,
      id,
      trunk: identity.trunk,
      passwordCheck: passwordCheckOf(identity),
      bindings: bindings.map((binding) => binding.snapshot()),
    };
  }
}
