import { firstRoute, type Request } from '../../../sandbox/contract/message.ts';
import type { JsipUri } from '../../../sandbox/contract/uri.ts';
import { domainOf, showAddress } from '../../config/units.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import type { SipContext } from '../legs/context.ts';
import type { Gate, Identity } from './gate.ts';
import { Party } from './party.ts';
import type { Registered } from './registrar.ts';
import { dial, trunkAt, trunkId } from './trunks.ts';

/** Each tenant names its own trunks. */
export const keyOf = ({ id, tenant, trunk }: Identity): string => (trunk === undefined ? id : `${tenant.name} ${id}`);

export interface DirectoryWatcher {
  registered(party: Party, contacts: Registered): void;
  /** It has no contact left. */
  unregistered(party: Party): void;
}

/** The SIP users and trunks that have a registration or a dialogue. */
export class Directory {
  watcher: DirectoryWatcher | undefined;
  readonly #context: SipContext;
  readonly #gate: Gate;
  readonly #tenants: Tenants;
  readonly #parties = new Map<string, Party>();

  constructor(context: SipContext, gate: Gate, tenants: Tenants) {
    this.#context = context;
    this.#gate = gate;
    this.#tenants = tenants;
  }

  get all(): Party[] {
    return [...this.#parties.values()];
  }

  /** Gives none if the tenant has all the users that it may. One that is left with nothing must be settled. */
  enter(identity: Identity): Party | undefined {
    const { tenant, id, trunk } = identity;
    let party = this.#parties.get(keyOf(identity));
    if (party) return party;
    if (trunk === undefined && tenant.users >= tenant.settings.clients.users) {
      tenant.clientLimitHit('users', { userid: id });
      return undefined;
    }
    party = new Party(this.#context, identity, this.#settle);
    this.#parties.set(keyOf(identity), party);
    tenant.users++;
    return party;
  }

  /** The userid that a URI stands for, if it has one of our addresses in the place of the realm. */
  useridAt(tenant: Tenant, { prefix, user, userWithPrefix, host, port }: JsipUri): string | undefined {
    const addresses = this.#context.addresses.of(tenant);
    if (!addresses.isOurs(host.toLowerCase(), port)) return undefined;
    return `${/^sips?$/i.test(prefix) ? user : userWithPrefix}@${addresses.realm}`;
  }

  /** The user, if it is registered. */
  user(userid: string): Party | undefined {
    const party = this.registered(userid);
    return party?.trunk ? undefined : party;
  }

  /** The same for a user or a trunk, by its key. */
  registered(key: string): Party | undefined {
    const party = this.#parties.get(key);
    return party?.bindings.length ? party : undefined;
  }

  /**
   * The tenant's trunk for a request that is for no user. `uri` is where it is addressed, and `userid` whom that would
   * name. A number is rewritten as the dial plan says.
   */
  trunkFor(tenant: Tenant, request: Request, uri: JsipUri, userid: string): Party | undefined {
    const { sip, homeDomain } = tenant.settings;
    const domain = domainOf(userid);
    const isAtHome = domain === homeDomain || (this.#tenants.hasDomain(domain) && this.#tenants.of(domain) === tenant);
    const named = uri.host === '' ? undefined : trunkAt(sip, uri);
    const isNumber = named === undefined && isAtHome && !this.#gate.hasAccount(userid);
    const { trunk = named, number } = (isNumber && dial(sip, uri.user)) || {};
    const { address, domains = [] } = (trunk !== undefined && sip.trunks[trunk]) || {};
    if (trunk === undefined) return undefined;
    const known = this.#parties.get(keyOf({ id: trunkId(trunk), tenant, trunk }));
    // A call for a number that nobody here has would go round and round, and be billed each time.
    if (number !== undefined && !known?.trunk?.hairpin && known?.hasSent(request.From, uri.user)) return undefined;
    if (number !== undefined) {
      request['Request-URI'] =
        `sip:${number}@${domains[0] ?? (address ? showAddress(address) : homeDomain)};user=phone`;
      if (firstRoute(request) !== undefined) request.Router = null;
    }
    return this.enter({ id: trunkId(trunk), tenant, trunk });
  }

  /** After a reload. Those that would not be let in now lose their registrations; their calls go on. */
  review(): void {
    for (const party of this.all) {
      if (this.#gate.stillAdmits(party.identity)) continue;
      for (const binding of party.bindings) binding.remove();
      this.#forget(party);
    }
  }

  readonly #settle = (party: Party): void => {
    this.watcher?.unregistered(party);
    if (party.legs.size === 0) this.#forget(party);
  };

  #forget(party: Party): void {
    const key = keyOf(party.identity);
    if (this.#parties.get(key) !== party) return;
    this.#parties.delete(key);
    party.tenant.users--;
  }
}
