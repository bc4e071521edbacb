import type { TrunkConfig } from '../../../config/sip.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { SipContext } from '../user-agent/context.ts';
import { Trunk } from './trunk.ts';

/** Equal for two configurations that need the same pings and the same registration. */
const fingerprintOf = ({ login, password, from, ...others }: TrunkConfig): string =>
  JSON.stringify([others, login?.username, login?.password.value, password?.value, from?.map(({ text }) => text)]);

/** Every tenant's trunks. A reload leaves a trunk that it has not changed as it is. */
export class TrunkTable {
  all: Trunk[] = [];
  #byKey = new Map<string, Trunk>();
  #state: 'new' | 'started' | 'stopped' = 'new';
  #isInCharge: ((job: string) => boolean) | undefined;

  get(tenant: Tenant, name: string): Trunk | undefined {
    return this.#byKey.get(`${tenant.name} ${name}`);
  }

  configure(context: SipContext, tenants: Tenant[]): void {
    const before = this.#byKey;
    this.#byKey = new Map();
    for (const tenant of tenants) {
      for (const [name, config] of Object.entries(tenant.settings.sip.trunks)) {
        const key = `${tenant.name} ${name}`;
        const known = before.get(key);
        const isSame = known?.tenant === tenant && fingerprintOf(known.config) === fingerprintOf(config);
        const trunk = isSame ? known : new Trunk(context, tenant, name, config);
        this.#byKey.set(key, trunk);
        before.delete(key);
        if (isSame) continue;
        const withdrawn = known?.stop(known.registration?.isRenewedBy(trunk) !== true);
        if (this.#state === 'started') trunk.start(this.#isInCharge, withdrawn);
      }
    }
    for (const removed of before.values()) void removed.stop(true);
    this.all = [...this.#byKey.values()];
  }

  /** Starts pings and registrations. In a cluster, `isInCharge` says whether a job is this node's. */
  start(isInCharge: ((job: string) => boolean) | undefined): void {
    if (this.#state !== 'new') return;
    this.#state = 'started';
    this.#isInCharge = isInCharge;
    for (const trunk of this.all) trunk.start(isInCharge);
  }

  /** With `unregisters`, it resolves when each carrier has taken our contact back, or has not answered in time. */
  async stop(unregisters: boolean): Promise<void> {
    this.#state = 'stopped';
    await Promise.all(this.all.map((trunk) => trunk.stop(unregisters)));
  }
}
