import type { DropReason } from '../../../../metrics/stats.ts';
import { ChurnMap } from '../../../../sandbox/contract/churn-map.ts';
import type { Message, Request, Response } from '../../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../../sandbox/contract/protocol/sip-fields.ts';
import { isNumber, normalUser } from '../../../../sandbox/contract/protocol/address.ts';
import { defaultPort, transportOf } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { readSipUri, writeSipUri, type SipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Refusal } from '../../../../sandbox/contract/protocol/status.ts';
import { bracketed, isSameAddress, isWithin, unbracketed } from '../../../base/addresses.ts';
import { RateLimiter } from '../../../base/rate-limiter.ts';
import type { Login, TrunkConfig } from '../../../config/sip.ts';
import type { Dialogue } from '../../../dialogue/dialogue.ts';
import type { Callee, DialogueHandle, PeerSnapshot, ProxiedDialogue } from '../../../dialogue/interfaces.ts';
import { withheld } from '../../../dialogue/privacy.ts';
import { needsTls } from '../../../dialogue/security.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Identity } from '../auth/authenticator.ts';
import type { Addresses } from '../mapping/addresses.ts';
import { contentOf } from '../mapping/headers.ts';
import { routesOf } from '../mapping/routing.ts';
import type { Binding } from '../registrar/binding.ts';
import { passwordCheckOf } from '../registrar/stored-registration.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import type { Content } from '../syntax/write.ts';
import {
  isReliable,
  isSecure,
  isSecureHop,
  isWebSocket,
  type Flow,
  type Hop,
  type TransportAddress,
} from '../transport/flow.ts';
import { presented } from '../trunks/caller-id.ts';
import { Arrivals, isAt } from '../trunks/matching.ts';
import type { Server } from '../trunks/servers.ts';
import type { Trunk } from '../trunks/trunk.ts';
import type { SipContext } from './context.ts';
import { OutgoingUserAgent } from './outgoing-user-agent.ts';
import { snapshotOfAgent, type AgentSnapshot } from './restored-user-agent.ts';
import { isSameContact, Roaming } from './roaming.ts';
import type { SipUserAgent } from './user-agent.ts';

/** Where one copy of a first request goes. */
export interface Target {
  uri: Bytes;
  routes: readonly Bytes[];
  hop: Hop;
  /** How the peer writes our realm. */
  domain?: string | undefined;
}

/** All at once, or a trunk's servers one after another. */
export type Targets = Target[] | { trunk: Trunk; at(server: Server): Target };

/** The `state` in the snapshot of a SIP peer. */
export interface SipPeerState {
  trunk: string | undefined;
  /** For a subscription, which ends if its user's password changes. */
  passwordCheck: string | undefined;
  agent: AgentSnapshot;
}

/** The location service, as its endpoints use it. */
export interface EndpointOwner {
  /** Called whenever a binding or a user agent ends and the endpoint has no binding left. */
  unbound(endpoint: SipEndpoint): void;
  bindingsChanged(endpoint: SipEndpoint): void;
  /** The user's contacts that have registered with other nodes. */
  remoteContactsOf(endpoint: SipEndpoint): Target[];
}

const IDENTITY = 'P-Asserted-Identity';
/** The Request-URI parameters that are dropped once the user is found. */
const SPENT_PARAMS = ['transport', 'user', 'lr', 'maddr', 'type', 'relid'];
/** The share of `limits.sipBuffers` up to which new dialogues are admitted. The rest is kept for existing ones. */
const SHARE_FOR_NEW = 0.75;

/** A user or a trunk that speaks SIP. To the stack it is a peer like any other. */
export class SipEndpoint implements Callee {
  readonly context: SipContext;
  readonly addresses: Addresses;
  readonly identity: Identity;
  readonly id: string;
  readonly tenant: Tenant;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  proxied: ChurnMap<string, ProxiedDialogue> | undefined;
  readonly agents = new ChurnMap<string, SipUserAgent>();
  readonly speaksSip = true;
  bindings: Binding[] = [];
  readonly roaming = new Roaming(this);
  /** For a trunk: its open requests, to detect a loop by. */
  readonly arrivals = new Arrivals();
  readonly #owner: EndpointOwner;
  readonly #rate = new RateLimiter();
  readonly #pauses = new Set<Promise<void>>();
  #trunk: TrunkConfig | undefined;

  constructor(context: SipContext, identity: Identity, owner: EndpointOwner) {
    this.context = context;
    this.addresses = context.addresses.of(identity.tenant);
    this.identity = identity;
    this.id = identity.id;
    this.tenant = identity.tenant;
    this.#owner = owner;
  }

  /** The trunk's current configuration, or its last one if a reload has removed the trunk. */
  get trunk(): TrunkConfig | undefined {
    const { trunk: name } = this.identity;
    return name === undefined ? undefined : (this.#trunk = this.tenant.settings.sip.trunks[name] ?? this.#trunk);
  }

  /** Whether this is a trunk that has no address and has not registered here. */
  get isUnplaced(): boolean {
    return this.trunk !== undefined && this.trunk.addresses.length === 0 && this.bindings.length === 0;
  }

  get login(): Login | undefined {
    return this.trunk?.login;
  }

  /** The status code for a request that cannot be sent to this endpoint. */
  get unreachable(): number {
    return this.trunk ? 503 : 480;
  }

  get isPaused(): boolean {
    return this.#pauses.size > 0;
  }

  get takesNewDialogues(): boolean {
    const refusal = this.#fullness(true);
    if (refusal) this.settle();
    return !refusal;
  }

  /**
   * Counts a request from the endpoint, and returns the reason to refuse it, if any. Overload has to be refused,
   * because UDP cannot be paused as a connection can.
   */
  refusal(isNew: boolean): Refusal | undefined {
    if (this.isPaused) return { code: 503, reason: 'The SLP has too much to do', retryAfter: 1 };
    const isInTime = this.#rate.take(this.tenant.settings.clients.messageRate, this.context.clock.now());
    return isInTime ? this.#fullness(isNew) : this.tenant.clientOverloaded('messageRate', this.id);
  }

  /** Counts a provisional response. Returns `false` if it should be dropped because the endpoint sends too much. */
  takesResponse(): boolean {
    return this.refusal(false) === undefined;
  }

  /**
   * What a request is for. A carrier may address a call to us under its own domain. It may also address it to the contact
   * that we have registered, and then the dialled number is in `To`.
   */
  dialled(uri: SipUri, { to }: SipMessage): SipUri {
    const trunk = this.#running;
    if (!trunk || uri.user === '') return uri;
    const { config } = trunk;
    const { line, ...params } = uri.params;
    const home = { host: this.addresses.realm.toLowerCase(), port: 0 };
    if (config.register && (line === trunk.line || uri.user === trunk.account)) {
      const { user = '' } = (uri.user === trunk.account && readSipUri(to.uri)) || {};
      return { ...uri, ...home, params, user: isNumber(normalUser(user) ?? '') ? user : uri.user };
    }
    return !config.hairpin && isAt(config, uri) ? { ...uri, ...home } : uri;
  }

  get #running(): Trunk | undefined {
    const { trunk: name } = this.identity;
    return name === undefined ? undefined : this.context.trunks.get(this.tenant, name);
  }

  // As the stack's peer.

  send(message: Message): void {
    const agent = this.agents.get(message.DialogueID);
    if (agent) agent.send(message);
    else if (message.Type !== 'RESPONSE') new OutgoingUserAgent(this, message).start(message, this.#targets(message));
  }

  withdraw({ DialogueID, CSeq }: Request): void {
    this.agents.get(DialogueID)?.uac.withdraw(CSeq);
  }

  watched({ id, tap }: Dialogue): void {
    if (tap) this.agents.get(id)?.watch(tap);
  }

  closed({ id, isRelinquished }: DialogueHandle): void {
    if (isRelinquished) this.agents.get(id)?.relinquish();
    else this.agents.get(id)?.close();
  }

  snapshot(id: string): PeerSnapshot | undefined {
    const live = this.agents.get(id);
    const agent = live && snapshotOfAgent(live);
    const passwordCheck = agent?.isSubscription ? passwordCheckOf(this.identity) : undefined;
    const state: SipPeerState | undefined = agent && { trunk: this.identity.trunk, passwordCheck, agent };
    return state && { kind: 'sip', id: this.id, tenant: this.tenant.name, state };
  }

  isAwayFrom(id: string): boolean {
    const agent = this.agents.get(id);
    const { flow, address } = (agent?.dialogues[0] && agent.hopOf(agent.dialogues[0])) ?? {};
    return !address && flow?.isOpen === false;
  }

  pause(until: Promise<void>): void {
    if (!this.#pauses.has(until)) void until.then(() => this.#pauses.delete(until));
    this.#pauses.add(until);
  }

  dropped(reason: DropReason, detail: string): void {
    this.context.stack.dropped(reason);
    this.warn(reason, `dropped a SIP message: ${detail}`);
  }

  // For the endpoint's user agents and bindings.

  warn(topic: string, message: string): void {
    this.tenant.throttledLog.warn(`sip ${topic}`, { userid: this.id }, message);
  }

  /** `timer` is the configuration key, or else the timer's name in RFC 3261. */
  timedOut(timer: string, what: string): void {
    this.tenant.throttledLog.warn(timer, { userid: this.id, timer }, `${what} (${timer})`);
  }

  agentClosed({ id }: SipUserAgent): void {
    this.agents.delete(id);
    this.settle();
  }

  settle(): void {
    if (this.bindings.length === 0) this.#owner.unbound(this);
  }

  bindingsChanged(): void {
    this.#owner.bindingsChanged(this);
    this.settle();
  }

  /** A trunk is trusted to say who is calling (RFC 3325 §5). An authenticated user always gets its own userid. */
  assertIdentity(message: Message): void {
    if (this.identity.password === undefined) {
      if (!this.trunk && message.Type !== 'RESPONSE') message[IDENTITY] ??= this.id;
      return;
    }
    message[IDENTITY] = this.id;
    // Only a carrier can say that a number has been verified.
    for (const name of [SipField.assertedIdentity, SipField.fromParams])
      if (name in message && (name !== SipField.fromParams || /verstat/i.test(message[name] as string)))
        Reflect.deleteProperty(message, name);
  }

  /** A trunk is trusted with the identity of a party who has asked for privacy, and a user is not (RFC 3325 §7). */
  shown<Sent extends Message>(message: Sent): Sent {
    const { trunk } = this;
    return trunk ? presented(message, trunk, this.addresses.realm) : withheld(message);
  }

  contentOf(message: Message, method: string): Content {
    return contentOf(this.shown(message), method, this.addresses);
  }

  /**
   * A 503 from us would make the peer avoid the host, so another peer's becomes 500 (RFC 3261 §16.7). A user is told of a
   * trunk's as it is, having no other server to turn to.
   */
  asOurs(response: Response): Response {
    const source = response.Code === 503 ? response[SipField.unavailable] : undefined;
    if (source === undefined || (source === 'trunk' && !this.trunk)) return response;
    return { ...response, Code: 500, Desc: undefined, 'Retry-After': undefined };
  }

  /**
   * The transport address that a peer's URI names, if we may send there. It must be the peer's source IP address, or
   * another address of the same trunk, so that no peer can aim the host at a third party.
   */
  addressOf(text: Bytes, flow: Flow): TransportAddress | undefined {
    const uri = readSipUri(text);
    // We do not dial back a TLS peer, since its certificate would have to name the address.
    if (!uri || isWebSocket(flow) || isSecure(flow.local.transport)) return undefined;
    const host = unbracketed(uri.host);
    const isItsOwn = isSameAddress(host, flow.address) || this.#running?.sources.some((at) => isWithin(host, at));
    const { transport } = this.context.transactions.transports.pointOf(transportOf(uri) ?? flow.local.transport) ?? {};
    const isUsable = isItsOwn && (transport === 'udp' || transport === 'tcp');
    return isUsable ? { transport, host, port: uri.port || defaultPort(transport) } : undefined;
  }

  /** An existing connection is preferred while it stays open, if it leads to the same IP address. */
  hopTo(address: TransportAddress, flow: Flow): Hop {
    return isReliable(flow) && isSameAddress(address.host, flow.address) ? { flow, address } : { address };
  }

  /** Another way to reach the target of a dialogue whose connection has closed. */
  otherHopTo(target: Bytes): Hop | undefined {
    const [server] = this.#running?.servers.inOrder() ?? [];
    const contact = this.#contacts.find(
      ({ uri, hop }) => isSameContact(uri, target) && (hop.address ?? hop.flow?.isOpen),
    );
    return contact?.hop ?? (server && { address: server.address });
  }

  get #contacts(): Target[] {
    const remote = this.#owner.remoteContactsOf(this);
    if (remote.length === 0) return this.bindings;
    const all = [...this.bindings, ...remote];
    const distinct = all.filter((contact, at) => all.findIndex(({ uri }) => uri === contact.uri) === at);
    return distinct.slice(0, this.tenant.settings.clients.contacts);
  }

  #targets(request: Request): Targets {
    const { addresses } = this;
    const uri = addresses.toSip(request['Request-URI']);
    const isSecret = needsTls(request);
    const isFit = ({ hop }: Target): boolean => !isSecret || isSecureHop(hop);
    if (isSecret && uri.scheme === 'sip') uri.scheme = 'sips';
    const trunk = this.#running;
    if (trunk?.config.addresses.length) {
      const { config } = trunk;
      const routes = routesOf(request, addresses);
      // A URI that names one of the trunk's addresses names that of the server which gets it.
      const isByAddress = config.addresses.length > 1 && !config.domains.includes(uri.host) && isAt(config, uri);
      const at = ({ origin: { host, port }, address }: Server): Target => ({
        uri: writeSipUri(isByAddress ? { ...uri, host: bracketed(host), port } : uri),
        routes,
        hop: { address },
      });
      return isSecret && config.transport !== 'tls' ? [] : { trunk, at };
    }

    const params = Object.fromEntries(Object.entries(uri.params).filter(([name]) => !SPENT_PARAMS.includes(name)));
    const isPlain = !this.trunk && Object.keys(params).length === 0;
    const targets = this.#contacts.map((binding) => {
      const contact = isPlain ? undefined : readSipUri(binding.uri);
      if (!contact) return binding;
      const user = this.trunk ? uri.user : contact.user;
      const { routes, hop, domain } = binding;
      return { routes, hop, domain, uri: writeSipUri({ ...contact, user, params: { ...params, ...contact.params } }) };
    });
    return targets.filter(isFit);
  }

  #fullness(isNew: boolean): Refusal | undefined {
    const { tenant } = this;
    const { limits, clients } = tenant.settings;
    if (tenant.quota.sipBytes >= limits.sipBuffers * (isNew ? SHARE_FOR_NEW : 1))
      return tenant.overloaded('sipBuffers');
    return isNew && !this.trunk && this.agents.size >= clients.dialogues
      ? tenant.clientOverloaded('dialogues', this.id)
      : undefined;
  }
}
