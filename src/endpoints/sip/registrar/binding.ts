import {
  readAddress,
  readSipUri,
  writeAddress,
  type SipAddress,
} from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import { wallTime, type Timer } from '../../../base/clock.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { IncomingRequest } from '../transaction/incoming-request.ts';
import { isBehindNat, isReliable, type Flow, type Hop } from '../transport/flow.ts';
import { restoreHop, snapshotOfHop, type HopSnapshot } from '../transport/hop-snapshot.ts';
import type { SipEndpoint, Target } from '../user-agent/sip-endpoint.ts';

/** Most NATs forget a silent UDP flow after half a minute or more. */
const KEEP_ALIVE_MS = 25_000;
const KEEP_ALIVE = '\r\n\r\n';

interface Fields {
  contact: SipAddress;
  routes: Bytes[];
  domain: string | undefined;
  /** Those of its last REGISTER. */
  callId: Bytes;
  cseq: number;
  needsKeepAlive: boolean;
}

export interface BindingSnapshot extends Fields {
  hop: HopSnapshot;
  /** Milliseconds since 1970. */
  expiresAt: number;
}

export const uriOf = (contact: SipAddress): Bytes => contact.uri.split('?', 1).join();

/** One contact of a user. */
export class Binding implements Target {
  readonly contact: SipAddress;
  readonly uri: Bytes;
  readonly routes: Bytes[];
  readonly hop: Target['hop'];
  readonly domain: string | undefined;
  /** Whether it comes from a snapshot, and not from a REGISTER to this run of the host. */
  isRestored = false;
  readonly #endpoint: SipEndpoint;
  readonly #fields: Fields;
  readonly #expiresAt: number;
  readonly #expiry: Timer;
  readonly #unclaim: (() => void) | undefined;
  #keepAlive: Timer | undefined;

  static register(
    endpoint: SipEndpoint,
    contact: SipAddress,
    seconds: number,
    { request, flow }: IncomingRequest,
  ): Binding {
    const { host = '' } = readSipUri(request.to.uri) ?? {};
    const { callId, cseq } = request;
    const routes = request.headers.list('Path');
    const next = readAddress(routes[0] ?? '')?.uri ?? uriOf(contact);
    const isHidden = isBehindNat(request.via, flow);
    const address = isHidden ? undefined : endpoint.addressOf(next, flow);
    const domain = endpoint.addresses.isOurs(host, 0) ? host : undefined;
    const fields = { contact, routes, domain, callId, cseq, needsKeepAlive: isHidden && !isReliable(flow) };
    return new Binding(endpoint, fields, address ? endpoint.hopTo(address, flow) : { flow }, seconds * 1000, flow);
  }

  /** Returns `undefined` if the binding has expired. */
  static restore(endpoint: SipEndpoint, { hop: stored, expiresAt, ...fields }: BindingSnapshot): Binding | undefined {
    const { clock, transactions } = endpoint.context;
    const hop = restoreHop(stored, transactions.transports);
    const ms = Math.ceil((expiresAt - wallTime(clock)) / 1000) * 1000;
    return ms > 0 ? Object.assign(new Binding(endpoint, fields, hop, ms, hop.flow), { isRestored: true }) : undefined;
  }

  private constructor(endpoint: SipEndpoint, fields: Fields, hop: Hop, ms: number, flow: Flow | undefined) {
    const { clock } = endpoint.context;
    this.#endpoint = endpoint;
    this.#fields = fields;
    this.contact = fields.contact;
    this.uri = uriOf(fields.contact);
    this.routes = fields.routes;
    this.domain = fields.domain;
    this.hop = hop;
    this.#expiresAt = clock.now() + ms;
    this.#expiry = clock.after(ms, () => this.depart());
    this.#unclaim = flow?.claim(endpoint.tenant, () => hop.address ?? this.depart());
    if (fields.needsKeepAlive) this.#keepOpen();
  }

  snapshot(): BindingSnapshot {
    const { clock } = this.#endpoint.context;
    const expiresAt = Math.round(wallTime(clock) - clock.now() + this.#expiresAt);
    return { ...this.#fields, hop: snapshotOfHop(this.hop), expiresAt };
  }

  /** The binding's `Contact` line in the 200 to a REGISTER. */
  get line(): Bytes {
    const expires = String(Math.ceil((this.#expiresAt - this.#endpoint.context.clock.now()) / 1000));
    return header('Contact', writeAddress({ ...this.contact, params: { ...this.contact.params, expires } }));
  }

  /**
   * Whether the contact has the same URI, or is the same device at another URI (RFC 5626 §6). Without `reg-id` a contact
   * that is being removed names only its own URI, since the device may have registered its new one already.
   */
  isFor({ uri, params }: SipAddress): boolean {
    const { '+sip.instance': instance, 'reg-id': flow } = this.contact.params;
    const isSameDevice = instance !== undefined && instance === params['+sip.instance'] && flow === params['reg-id'];
    return (
      (isSameDevice && (params.expires !== '0' || flow !== undefined)) ||
      uri.toLowerCase() === this.contact.uri.toLowerCase()
    );
  }

  /** A device uses one `Call-ID` for all its registrations until it restarts (RFC 3261 §10.2). */
  isOfSameDevice(next: Binding): boolean {
    return this.#fields.callId === next.#fields.callId;
  }

  /** Like {@link remove}, for a contact that may register again. */
  depart(): void {
    this.#endpoint.roaming.depart(this);
    this.remove();
  }

  isNewerThan({ callId, cseq }: SipMessage): boolean {
    return callId === this.#fields.callId && cseq <= this.#fields.cseq;
  }

  remove(): void {
    const endpoint = this.#endpoint;
    this.#expiry.cancel();
    this.#keepAlive?.cancel();
    this.#unclaim?.();
    endpoint.bindings = endpoint.bindings.filter((other) => other !== this);
    endpoint.bindingsChanged();
  }

  #keepOpen(): void {
    this.#keepAlive = this.#endpoint.context.clock.after(KEEP_ALIVE_MS, () => {
      this.hop.flow?.send(KEEP_ALIVE);
      this.#keepOpen();
    });
  }
}
