import type { DropReason } from '../../../../metrics/stats.ts';
import { ChurnMap } from '../../../../sandbox/contract/churn-map.ts';
import { firstRoute, type Message, type Request } from '../../../../sandbox/contract/protocol/message.ts';
import { defaultPort, transportOf } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { readSipUri, writeSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Refusal } from '../../../../sandbox/contract/protocol/status.ts';
import { isSameAddress, isWithin, unbracketed } from '../../../base/addresses.ts';
import { RateLimiter } from '../../../base/rate-limiter.ts';
import { sourcesOf, type Login, type TrunkConfig } from '../../../config/sip.ts';
import type { Dialogue } from '../../../dialogue/dialogue.ts';
import type { Callee, DialogueHandle, ProxiedDialogue } from '../../../dialogue/interfaces.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Identity } from '../auth/authenticator.ts';
import type { Addresses } from '../mapping/addresses.ts';
import { contentOf, listed } from '../mapping/headers.ts';
import { routesOf } from '../mapping/routing.ts';
import type { Binding } from '../registrar/registrar.ts';
import type { Bytes } from '../syntax/message.ts';
import type { Content } from '../syntax/write.ts';
import { isReliable, isSecure, isWebSocket, type Flow, type Hop, type TransportAddress } from '../transport/flow.ts';
import type { SipContext } from './context.ts';
import { OutgoingUserAgent } from './outgoing-user-agent.ts';
import type { SipUserAgent } from './user-agent.ts';

/** Where one copy of a first request goes. */
export interface Target {
  uri: Bytes;
  routes: readonly Bytes[];
  hop: Hop;
  /** How the peer writes our realm. */
  domain?: string | undefined;
}

const IDENTITY = 'P-Asserted-Identity';
/** Parameters of a Request-URI that have done their work once the user is found. */
const SPENT_PARAMS = ['transport', 'user', 'lr', 'maddr', 'type', 'relid'];
/** Of `limits.sipBuffers`. The rest is kept for the dialogues that exist. */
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
  readonly #unbound: (endpoint: SipEndpoint) => void;
  readonly #rate = new RateLimiter();
  readonly #pauses = new Set<Promise<void>>();
  readonly #arrivals = new Set<string>();
  #trunk: TrunkConfig | undefined;

  /** `unbound` is called whenever it has no binding after one, or a leg, has gone. */
  constructor(context: SipContext, identity: Identity, unbound: (endpoint: SipEndpoint) => void) {
    this.context = context;
    this.addresses = context.addresses.of(identity.tenant);
    this.identity = identity;
    this.id = identity.id;
    this.tenant = identity.tenant;
    this.#unbound = unbound;
  }

  /** As it is configured now, or was last. */
  get trunk(): TrunkConfig | undefined {
    const { trunk: name } = this.identity;
    return name === undefined ? undefined : (this.#trunk = this.tenant.settings.sip.trunks[name] ?? this.#trunk);
  }

  /** A trunk that has no address, and has not registered here. */
  get isUnplaced(): boolean {
    return this.trunk !== undefined && !this.trunk.address && this.bindings.length === 0;
  }

  get login(): Login | undefined {
    return this.trunk?.login;
  }

  /** What a request gets that cannot be sent to it. */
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

  /** Counts a request of its own, or says why that cannot be taken. Datagrams cannot be left unread as a socket can. */
  refusal(isNew: boolean): Refusal | undefined {
    if (this.isPaused) return { code: 503, reason: 'The SLP has too much to do', retryAfter: 1 };
    const isInTime = this.#rate.take(this.tenant.settings.clients.messageRate, this.context.clock.now());
    return isInTime ? this.#fullness(isNew) : this.tenant.clientOverloaded('messageRate', this.id);
  }

  /** Counts a provisional response, which can be left out when the party sends too much. */
  takesResponse(): boolean {
    return this.refusal(false) === undefined;
  }

  /** For a trunk: a request for that number has come from it. Returns what to call when that has been answered. */
  noteArrival(from: string, number = ''): () => void {
    const key = `${from} ${number}`;
    this.#arrivals.add(key);
    return () => this.#arrivals.delete(key);
  }

  hasSent(from: string, number: string): boolean {
    return this.#arrivals.has(`${from} ${number}`);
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

  closed({ id }: DialogueHandle): void {
    this.agents.get(id)?.close();
  }

  pause(until: Promise<void>): void {
    if (!this.#pauses.has(until)) void until.then(() => this.#pauses.delete(until));
    this.#pauses.add(until);
  }

  dropped(reason: DropReason, detail: string): void {
    this.context.stack.dropped(reason);
    this.warn(reason, `dropped a SIP message: ${detail}`);
  }

  // For its legs and its bindings.

  warn(topic: string, message: string): void {
    this.tenant.throttledLog.warn(`sip ${topic}`, { userid: this.id }, message);
  }

  agentClosed({ id }: SipUserAgent): void {
    this.agents.delete(id);
    this.settle();
  }

  settle(): void {
    if (this.bindings.length === 0) this.#unbound(this);
  }

  /** A trunk is trusted to say who is calling (RFC 3325 §5). A user who has authenticated is who it has proved to be. */
  assertIdentity(message: Message): void {
    if (this.identity.password !== undefined) message[IDENTITY] = this.id;
    else if (!this.trunk && message.Type !== 'RESPONSE') message[IDENTITY] ??= this.id;
  }

  /** A user is not told an identity that its owner has asked to have withheld (RFC 3325 §7). */
  contentOf(message: Message, method: string): Content {
    const isPrivate =
      !this.trunk && typeof message.Privacy === 'string' && listed(message.Privacy.replaceAll(';', ','), 'id');
    return contentOf(message, method, this.addresses, isPrivate ? IDENTITY : undefined);
  }

  /**
   * The place that a URI of the peer's names, if we may send there. That is only at the address that it has written
   * from, or another of a trunk's: so no peer can aim the host at a third party.
   */
  addressOf(text: Bytes, flow: Flow): TransportAddress | undefined {
    const uri = readSipUri(text);
    // Its certificate would have to name the address.
    if (!uri || isWebSocket(flow) || isSecure(flow.local.transport)) return undefined;
    const host = unbracketed(uri.host);
    const { trunk } = this;
    const isItsOwn = isSameAddress(host, flow.address) || (trunk && sourcesOf(trunk).some((at) => isWithin(host, at)));
    const { transport } = this.context.transactions.transports.pointOf(transportOf(uri) ?? flow.local.transport) ?? {};
    const isUsable = isItsOwn && (transport === 'udp' || transport === 'tcp');
    return isUsable ? { transport, host, port: uri.port || defaultPort(transport) } : undefined;
  }

  /** A connection serves for as long as it lasts, if it leads to the same machine. */
  hopTo(address: TransportAddress, flow: Flow): Hop {
    return isReliable(flow) && isSameAddress(address.host, flow.address) ? { flow, address } : { address };
  }

  /** For a dialogue whose connection has closed. */
  otherHopTo(target: Bytes): Hop | undefined {
    return this.bindings.find(({ uri }) => uri === target)?.hop ?? this.#trunkHop;
  }

  get #trunkHop(): Hop | undefined {
    const { address, transport = 'udp' } = this.trunk ?? {};
    return address && { address: { ...address, transport } };
  }

  #targets(request: Request): Target[] {
    const { addresses } = this;
    const uri = addresses.toSip(request['Request-URI']);
    const needsTls = uri.scheme === 'sips' || /^sips:/i.test(firstRoute(request) ?? '');
    const isFit = ({ hop }: Target): boolean =>
      !needsTls || isSecure(hop.address?.transport ?? hop.flow?.local.transport ?? 'udp');
    const hop = this.#trunkHop;
    if (hop) return [{ uri: writeSipUri(uri), routes: routesOf(request, addresses), hop }].filter(isFit);

    const params = Object.fromEntries(Object.entries(uri.params).filter(([name]) => !SPENT_PARAMS.includes(name)));
    const isPlain = !this.trunk && Object.keys(params).length === 0;
    const targets = this.bindings.map((binding) => {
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
