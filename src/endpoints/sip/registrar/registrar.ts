/** RFC 3261 §10.3, with `Path` (RFC 3327). */
import { readAddress, readSipUri, type SipAddress } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Bytes } from '../syntax/message.ts';
import { header } from '../syntax/write.ts';
import type { IncomingRequest, SipRefusal } from '../transaction/incoming-request.ts';
import type { SipEndpoint } from '../user-agent/sip-endpoint.ts';
import { Binding } from './binding.ts';

const DEFAULT_EXPIRES = 3600;
const MAX_CONTACT_LENGTH = 2048;

const BAD_CONTACT: SipRefusal = { code: 400, reason: 'Contact is not a SIP address' };
const OUT_OF_ORDER: SipRefusal = { code: 500, reason: 'CSeq is out of order' };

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
    added.unshift(Binding.register(endpoint, contact, seconds, incoming));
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

  endpoint.bindingsChanged();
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
