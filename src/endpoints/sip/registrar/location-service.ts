import { firstRoute, type Request } from '../../../../sandbox/contract/protocol/message.ts';
import type { JsipUri } from '../../../../sandbox/contract/protocol/uri.ts';
import { domainOf } from '../../../config/units.ts';
import type { PeerSnapshot } from '../../../dialogue/interfaces.ts';
import { needsTls } from '../../../dialogue/security.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Tenants } from '../../../tenants/tenants.ts';
import type { Authenticator, Identity } from '../auth/authenticator.ts';
import { dial, hostOf, trunkAt, trunkId } from '../trunks/matching.ts';
import type { SipContext } from '../user-agent/context.ts';
import type { SipDialogue } from '../user-agent/dialogue.ts';
import { RestoredUserAgent } from '../user-agent/restored-user-agent.ts';
import { SipEndpoint, type EndpointOwner, type SipPeerState, type Target } from '../user-agent/sip-endpoint.ts';
import type { SipUserAgent } from '../user-agent/user-agent.ts';
import { Binding } from './binding.ts';
import type { Registered } from './registrar.ts';
import { passwordCheckOf, StoredRegistration, type RegistrationSnapshot } from './stored-registration.ts';

/** A trunk's name is unique only within its tenant, so its key includes the tenant. */
export const keyOf = ({ id, tenant, trunk }: Identity): string => (trunk === undefined ? id : `${tenant.name} ${id}`);

export interface RegistrationObserver {
  /** A REGISTER has bound or unbound these contacts. */
  registered(endpoint: SipEndpoint, contacts: Registered): void;
  /** The endpoint's bindings have changed, or it has a restored dialogue that may need a contact at another node. */
  changed(endpoint: SipEndpoint): void;
  forgotten(endpoint: SipEndpoint): void;
  remoteContactsOf(endpoint: SipEndpoint): Target[];
}

/** The SIP users and trunks that have a registration or a dialogue. */
export class LocationService implements EndpointOwner {
  /** Returns `undefined` on a host that is not in a cluster. */
  readonly observer: () => RegistrationObserver | undefined;
  readonly #context: SipContext;
  readonly #authenticator: Authenticator;
  readonly #tenants: Tenants;
  readonly #endpoints = new Map<string, SipEndpoint>();
  readonly #stored = new Map<SipEndpoint, StoredRegistration>();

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
    endpoint = new SipEndpoint(this.#context, identity, this);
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

  // From snapshots.

  /** Returns `false` if no contact is bound: each has expired or is here already, or the user is admitted no more. */
  restoreRegistration({ tenant, id, trunk, passwordCheck, bindings }: RegistrationSnapshot): boolean {
    const identity = this.#identityOf(tenant, id, trunk);
    const endpoint = identity && this.#isStillAdmitted(identity, passwordCheck) ? this.enter(identity) : undefined;
    if (!endpoint) return false;
    const missing = bindings.filter(({ contact }) => !endpoint.bindings.some((binding) => binding.isFor(contact)));
    const room = Math.max(endpoint.tenant.settings.clients.contacts - endpoint.bindings.length, 0);
    const restored = missing.slice(0, room).flatMap((binding) => Binding.restore(endpoint, binding) ?? []);
    endpoint.bindings.push(...restored);
    endpoint.bindingsChanged();
    return restored.length > 0;
  }

  /** Makes the user agent of a dialogue, and returns its endpoint. The caller gives that endpoint the dialogue. */
  restoreAgent(dialogueId: string, { tenant, id, state }: PeerSnapshot): SipEndpoint | undefined {
    const { trunk, passwordCheck, agent } = state as SipPeerState;
    const identity = this.#identityOf(tenant, id, trunk) ?? { id, tenant: this.#tenants.default, trunk };
    if (
      this.#context.agents.has(agent.tag) ||
      (agent.isSubscription && !this.#isStillAdmitted(identity, passwordCheck))
    )
      return undefined;
    const endpoint = this.enter(identity);
    if (!endpoint || endpoint.agents.has(dialogueId)) return undefined;
    new RestoredUserAgent(endpoint, dialogueId, agent);
    if (endpoint.isAwayFrom(dialogueId)) this.observer()?.changed(endpoint);
    return endpoint;
  }

  #identityOf(name: string, id: string, trunk: string | undefined): Identity | undefined {
    const tenant = this.#tenants.get(name);
    return tenant && this.#authenticator.identityOf(tenant, id, trunk);
  }

  #isStillAdmitted(identity: Identity, passwordCheck: string | undefined): boolean {
    return passwordCheckOf(identity) === passwordCheck && this.#authenticator.stillAdmits(identity);
  }

  // As the owner of its endpoints.

  unbound(endpoint: SipEndpoint): void {
    if (endpoint.agents.size === 0 && !endpoint.roaming.expectsAnyone) this.#forget(endpoint);
  }

  bindingsChanged(endpoint: SipEndpoint): void {
    const { snapshots } = this.#context.stack.context;
    const stored = this.#stored.get(endpoint) ?? new StoredRegistration(endpoint);
    if (endpoint.bindings.length > 0) {
      this.#stored.set(endpoint, stored);
      snapshots.changed(stored);
    } else if (this.#stored.delete(endpoint)) {
      snapshots.ended(stored);
    }
    this.observer()?.changed(endpoint);
  }

  remoteContactsOf(endpoint: SipEndpoint): Target[] {
    return this.observer()?.remoteContactsOf(endpoint) ?? [];
  }

  #forget(endpoint: SipEndpoint): void {
    const key = keyOf(endpoint.identity);
    this.observer()?.forgotten(endpoint);
    if (this.#endpoints.get(key) !== endpoint) return;
    this.#endpoints.delete(key);
    endpoint.tenant.quota.users--;
  }
}
