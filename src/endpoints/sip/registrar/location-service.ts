import { firstRoute, type Request } from '../../../../sandbox/contract/protocol/message.ts';
import type { JsipUri } from '../../../../sandbox/contract/protocol/uri.ts';
import { domainOf } from '../../../config/units.ts';
import { needsTls } from '../../../dialogue/security.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Tenants } from '../../../tenants/tenants.ts';
import type { Authenticator, Identity } from '../auth/authenticator.ts';
import { dial, hostOf, trunkAt, trunkId } from '../trunks/matching.ts';
import type { SipContext } from '../user-agent/context.ts';
import type { SipDialogue } from '../user-agent/dialogue.ts';
import { SipEndpoint } from '../user-agent/sip-endpoint.ts';
import type { SipUserAgent } from '../user-agent/user-agent.ts';
import type { Registered } from './registrar.ts';

/** A trunk's name is unique only within its tenant, so its key includes the tenant. */
export const keyOf = ({ id, tenant, trunk }: Identity): string => (trunk === undefined ? id : `${tenant.name} ${id}`);

export interface RegistrationObserver {
  registered(endpoint: SipEndpoint, contacts: Registered): void;
  /** The endpoint has no registered contact left. */
  unregistered(endpoint: SipEndpoint): void;
}

/** The SIP users and trunks that have a registration or a dialogue. */
export class LocationService {
  /** Returns `undefined` on a host that is not in a cluster. */
  readonly observer: () => RegistrationObserver | undefined;
  readonly #context: SipContext;
  readonly #authenticator: Authenticator;
  readonly #tenants: Tenants;
  readonly #endpoints = new Map<string, SipEndpoint>();

  constructor(
    context: SipContext,
    authenticator: Authenticator,
    tenants: Tenants,
    observer: () => RegistrationObserver | undefined,
  ) {
    this.observer = observer;
    this.#context = context;
    this.#authenticator = authenticator;
    this.#tenants = tenants;
  }

  get all(): SipEndpoint[] {
    return [...this.#endpoints.values()];
  }

  /**
   * Finds or creates the endpoint. Returns `undefined` if the tenant is at `clients.users`. The caller must call
   * `settle` on an endpoint that then gets neither a binding nor a dialogue.
   */
  enter(identity: Identity): SipEndpoint | undefined {
    const { tenant, id, trunk } = identity;
    let endpoint = this.#endpoints.get(keyOf(identity));
    if (endpoint) return endpoint;
    if (trunk === undefined && tenant.quota.users >= tenant.settings.clients.users) {
      tenant.clientLimitHit('users', { userid: id });
      return undefined;
    }
    endpoint = new SipEndpoint(this.#context, identity, this.#settle);
    this.#endpoints.set(keyOf(identity), endpoint);
    tenant.quota.users++;
    return endpoint;
  }

  /** Whether a host and port are one of our addresses, which stand for the tenant's home domain. */
  isOurs(tenant: Tenant, host: string, port: number): boolean {
    return this.#context.addresses.of(tenant).isOurs(host.toLowerCase(), port);
  }

  /** The tenant's user or trunk, whether or not it is registered. */
  endpoint(tenant: Tenant, id: string): SipEndpoint | undefined {
    return this.#endpoints.get(id) ?? this.#endpoints.get(`${tenant.name} ${id}`);
  }

  /** The user agent of the dialogue with this Call-ID and these tags, in either order. */
  agentOf(callId: string, tags: string[]): SipUserAgent | undefined {
    const hasTags = ({ localTag, remoteTag }: SipDialogue): boolean =>
      tags.includes(localTag) && tags.includes(remoteTag);
    return tags
      .map((tag) => this.#context.agents.get(tag.split('.', 1).join()))
      .find((agent) => agent?.callId === callId && agent.dialogues.some(hasTags));
  }

  /** The user, if it is registered. */
  user(userid: string): SipEndpoint | undefined {
    const endpoint = this.registered(userid);
    return endpoint?.trunk ? undefined : endpoint;
  }

  /** The user or trunk with this key, if it is registered. */
  registered(key: string): SipEndpoint | undefined {
    const endpoint = this.#endpoints.get(key);
    return endpoint?.bindings.length ? endpoint : undefined;
  }

  /**
   * Chooses the tenant's trunk for a request that matches no user. `uri` is the request's destination, and `userid` is
   * the user that it would name. A number is rewritten as the dial plan says.
   */
  trunkFor(tenant: Tenant, request: Request, uri: JsipUri, userid: string): SipEndpoint | undefined {
    const { sip, homeDomain } = tenant.settings;
    const domain = domainOf(userid);
    const isAtHome = domain === homeDomain || (this.#tenants.hasDomain(domain) && this.#tenants.of(domain) === tenant);
    const named = uri.host === '' ? undefined : trunkAt(sip, uri);
    const isNumber = named === undefined && isAtHome && !this.#authenticator.hasAccount(userid);
    const { trunk = named, number } = (isNumber && dial(sip, userid.slice(0, userid.lastIndexOf('@')))) || {};
    const { addresses: [address] = [], domains = [] } = (trunk !== undefined && sip.trunks[trunk]) || {};
    if (trunk === undefined) return undefined;
    const known = this.#endpoints.get(keyOf({ id: trunkId(trunk), tenant, trunk }));
    // Sending a call back to the trunk that it came from would make it loop, and be billed on each pass.
    if (known && !known.trunk?.hairpin && known.arrivals.has(request)) return undefined;
    if (number !== undefined) {
      const scheme = needsTls(request) ? 'sips' : 'sip';
      request['Request-URI'] =
        `${scheme}:${number}@${domains[0] ?? (address ? hostOf(address) : homeDomain)};user=phone`;
      request.To = request['Request-URI'];
      if (firstRoute(request) !== undefined) request.Router = null;
    }
    return this.enter({ id: trunkId(trunk), tenant, trunk });
  }

  /**
   * Call after a reload. Endpoints that would no longer be admitted lose their registrations, and their subscriptions, which
   * could be refreshed for ever without a password. Their calls go on.
   */
  review(): void {
    for (const endpoint of this.all) {
      if (this.#authenticator.stillAdmits(endpoint.identity)) continue;
      for (const binding of endpoint.bindings) binding.remove();
      for (const dialogue of [...endpoint.dialogues.values()])
        if (dialogue.subscription && !dialogue.session) dialogue.terminate(503);
      this.#forget(endpoint);
    }
  }

  readonly #settle = (endpoint: SipEndpoint): void => {
    this.observer()?.unregistered(endpoint);
    if (endpoint.agents.size === 0 && !endpoint.roaming.expectsAnyone) this.#forget(endpoint);
  };

  #forget(endpoint: SipEndpoint): void {
    const key = keyOf(endpoint.identity);
    if (this.#endpoints.get(key) !== endpoint) return;
    this.#endpoints.delete(key);
    endpoint.tenant.quota.users--;
  }
}
