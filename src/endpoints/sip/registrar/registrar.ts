/** RFC 3261 §10.3, with `Path` (RFC 3327). Bindings live in memory. */
import {
  readAddress,
  readSipUri,
  writeAddress,
  type SipAddress,
} from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { IncomingRequest, SipRefusal } from '../transaction/incoming-request.ts';
import { isBehindNat, isReliable } from '../transport/flow.ts';
import type { SipEndpoint, Target } from '../user-agent/sip-endpoint.ts';

const DEFAULT_EXPIRES = 3600;
const MAX_CONTACT_LENGTH = 2048;
/** Most NATs forget a silent UDP flow after half a minute or more. */
const KEEP_ALIVE_MS = 25_000;
const KEEP_ALIVE = '\r\n\r\n';

const BAD_CONTACT: SipRefusal = { code: 400, reason: 'Contact is not a SIP address' };
const OUT_OF_ORDER: SipRefusal = { code: 500, reason: 'CSeq is out of order' };

/** One contact of a user. */
export class Binding implements Target {
  readonly contact: SipAddress;
  readonly uri: Bytes;
  readonly routes: Bytes[];
  readonly hop: Target['hop'];
  readonly domain: string | undefined;
  readonly #endpoint: SipEndpoint;
  readonly #callId: Bytes;
  readonly #cseq: number;
  readonly #expiresAt: number;
  readonly #expiry: Timer;
  readonly #unclaim: () => void;
  #keepAlive: Timer | undefined;

  constructor(endpoint: SipEndpoint, contact: SipAddress, seconds: number, { request, flow }: IncomingRequest) {
    const { clock } = endpoint.context;
    const { host = '' } = readSipUri(request.to.uri) ?? {};
    this.#endpoint = endpoint;
    this.contact = contact;
    this.uri = contact.uri.split('?', 1).join();
    this.routes = request.headers.list('Path');
    this.domain = endpoint.addresses.isOurs(host, 0) ? host : undefined;
    this.#callId = request.callId;
    this.#cseq = request.cseq;
    this.#expiresAt = clock.now() + seconds * 1000;
    this.#expiry = clock.after(seconds * 1000, () => this.depart());

    const next = readAddress(this.routes[0] ?? '')?.uri ?? this.uri;
    const isHidden = isBehindNat(request.via, flow);
    const address = isHidden ? undefined : endpoint.addressOf(next, flow);
    this.hop = address ? endpoint.hopTo(address, flow) : { flow };
    this.#unclaim = flow.claim(endpoint.tenant, () => address ?? this.depart());
    if (isHidden && !isReliable(flow)) this.#keepOpen();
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
    return this.#callId === next.#callId;
  }

  /** Like {@link remove}, for a contact that may register again. */
  depart(): void {
    this.#endpoint.roaming.depart(this);
    this.remove();
  }

  isNewerThan({ callId, cseq }: SipMessage): boolean {
    return callId === this.#callId && cseq <= this.#cseq;
  }

  remove(): void {
    const endpoint = this.#endpoint;
    this.#expiry.cancel();
    this.#keepAlive?.cancel();
    this.#unclaim();
    endpoint.bindings = endpoint.bindings.filter((other) => other !== this);
    endpoint.settle();
  }

  #keepOpen(): void {
    this.#keepAlive = this.#endpoint.context.clock.after(KEEP_ALIVE_MS, () => {
      this.hop.flow?.send(KEEP_ALIVE);
      this.#keepOpen();
    });
  }
}

/** The contacts that a REGISTER has bound or unbound; `*` for all that there are. */
export type Registered = SipAddress[] | '*';

/** Handles a REGISTER, which takes effect whole or not at all. `done` is called if it takes effect. */
export function register(endpoint: SipEndpoint, incoming: IncomingRequest, done: (contacts: Registered) => void): void {
  const { request } = incoming;
  const { headers } = request;
  const { contacts: most } = endpoint.tenant.settings.clients;
  const longest = (endpoint.context.config.current.sip?.maxExpires ?? 0) / 1000;
  const expires = headers.number('Expires') ?? DEFAULT_EXPIRES;
  // A contact may have any scheme (RFC 3261 §10.2.1). One that cannot be rung, such as `mailto:`, is passed over.
  const all = headers.list('Contact');
  const ringable = all.filter((value) => /^sips?:/i.test(readAddress(value)?.uri ?? 'sip:'));
  const written = ringable.length > 0 ? ringable : all;
  const removesAll = written.includes('*');
  const contacts = removesAll
    ? endpoint.bindings.map(({ contact }) => contact)
    : written.flatMap((value) => readContact(value, expires));
  const replaced = endpoint.bindings.filter((binding) => contacts.some((contact) => binding.isFor(contact)));
  incoming.accept(endpoint.tenant);
  if (removesAll ? written.length > 1 || expires !== 0 : contacts.length < written.length)
    return incoming.refuse(BAD_CONTACT);
  if (!removesAll && contacts.length > most)
    return incoming.refuse({ code: 403, reason: `A user may have ${most} contacts` });
  if (replaced.some((binding) => binding.isNewerThan(request))) return incoming.refuse(OUT_OF_ORDER);

  const added: Binding[] = [];
  for (const contact of removesAll ? [] : contacts) {
    const seconds = Math.min(Number(contact.params.expires), longest);
    if (seconds === 0) continue;
    // A contact that is listed twice counts once.
    replaced.push(...added.filter((binding) => binding.isFor(contact) && !replaced.includes(binding)));
    added.unshift(new Binding(endpoint, contact, seconds, incoming));
  }
  endpoint.bindings.unshift(...added);
  const moves: [from: Binding, to: Binding][] = [];
  for (const old of [...endpoint.roaming.departed, ...replaced]) {
    const next =
      added.find((binding) => old.isFor(binding.contact)) ?? added.find((binding) => old.isOfSameDevice(binding));
    if (next) moves.push([old, next]);
    if (!replaced.includes(old)) continue;
    if (next) old.remove();
    else old.depart();
  }
  // A phone that has restarted leaves its old contact behind, so the newest are those to keep.
  if (endpoint.bindings.length > most) endpoint.tenant.clientLimitHit('contacts', { userid: endpoint.id });
  for (const binding of endpoint.bindings.slice(most)) binding.remove();

  done(removesAll ? '*' : contacts);
  const path = headers.lists('Supported', 'path') ? headers.all('Path').map((value) => header('Path', value)) : [];
  const lines = [...endpoint.bindings.map(({ line }) => line), ...path, header('Date', new Date().toUTCString())];
  incoming.respond({ code: 200, lines: lines.join('') });
  for (const [from, to] of moves) endpoint.roaming.move(from, to);
}

/** The contact's `expires` is always set, to a whole number of seconds. */
function readContact(value: Bytes, expires: number): SipAddress | [] {
  const contact = value.length <= MAX_CONTACT_LENGTH ? readAddress(value) : undefined;
  if (!contact || !readSipUri(contact.uri)?.host) return [];
  const own = String(contact.params.expires);
  return { ...contact, params: { ...contact.params, expires: String(/^\d+$/.test(own) ? Number(own) : expires) } };
}
