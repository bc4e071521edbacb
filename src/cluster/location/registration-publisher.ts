import type { Msg } from '@nats-io/transport-node';
import { uriOf, type BindingSnapshot } from '../../endpoints/sip/registrar/binding.ts';
import { keyOf, type RegistrationObserver } from '../../endpoints/sip/registrar/location-service.ts';
import type { Registered } from '../../endpoints/sip/registrar/registrar.ts';
import type { SipEndpoint, Target } from '../../endpoints/sip/user-agent/sip-endpoint.ts';
import type { ClusterContext } from '../context.ts';
import type { Members } from '../membership/members.ts';
import { fixedPeerId, type UserLocation } from '../membership/protocol.ts';
import { Subjects } from '../membership/subjects.ts';
import type { SipForwarder } from '../sip/sip-forwarder.ts';

/** One node's contacts of one user. */
interface ContactList {
  node: string;
  /** The node has not had the others' lists, and each of them is to send its own. */
  asks: boolean;
  contacts: (BindingSnapshot & { isRestored: boolean })[];
}

interface Shared {
  /** Set while the endpoint has a binding. */
  stopAnswering: (() => void)[] | undefined;
  stopListening: () => void;
  /** The other nodes' contacts, by node id. */
  lists: Map<string, BindingSnapshot[]>;
  due: { asks: boolean } | undefined;
}

/**
 * Lets the other nodes find the SIP users and trunks that have registered with this node. The nodes that have contacts of
 * one user know each other's, so whichever of them gets a call can ring them all.
 */
export class RegistrationPublisher implements RegistrationObserver {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #forwarder: SipForwarder;
  readonly #shared = new Map<SipEndpoint, Shared>();

  constructor(context: ClusterContext, members: Members, forwarder: SipForwarder) {
    this.#context = context;
    this.#members = members;
    this.#forwarder = forwarder;
  }

  registered(endpoint: SipEndpoint, contacts: Registered): void {
    if (contacts.length > 0)
      this.#context.bus.publish(Subjects.phone(keyOf(endpoint.identity)).news, JSON.stringify(contacts));
  }

  changed(endpoint: SipEndpoint): void {
    const known = this.#shared.get(endpoint);
    const shared = known ?? this.#listen(endpoint);
    if (endpoint.bindings.length > 0) shared.stopAnswering ??= this.#answerFor(endpoint);
    else stopAnswering(shared);
    this.#publishSoon(endpoint, shared, !known);
  }

  forgotten(endpoint: SipEndpoint): void {
    const shared = this.#shared.get(endpoint);
    if (!shared) return;
    stopAnswering(shared);
    shared.stopListening();
    this.#shared.delete(endpoint);
  }

  /** A contact that can be reached directly is rung from this node. Any other is rung through its node's socket. */
  remoteContactsOf(endpoint: SipEndpoint): Target[] {
    return [...(this.#shared.get(endpoint)?.lists ?? [])].flatMap(([id, contacts]) => {
      const node = this.#members.get(id);
      const live = node?.isReachable ? contacts.filter(({ expiresAt }) => expiresAt > Date.now()) : [];
      return live.map(({ contact, routes, domain, hop: { flow, address } }) => {
        const isDirect = address?.transport === 'udp';
        return {
          uri: uriOf(contact),
          routes,
          domain,
          hop: { flow: node && flow && !isDirect ? this.#forwarder.flowAt(node, flow) : undefined, address },
        };
      });
    });
  }

  /** Call when this node may have missed the other nodes' lists, or they its own. */
  publishAll(): void {
    for (const [endpoint, shared] of this.#shared) this.#publishSoon(endpoint, shared, true);
  }

  #listen(endpoint: SipEndpoint): Shared {
    const subject = Subjects.contacts(keyOf(endpoint.identity));
    const stopListening = this.#context.bus.subscribe(subject, (message) => this.#hear(endpoint, shared, message));
    const shared: Shared = { stopAnswering: undefined, stopListening, lists: new Map(), due: undefined };
    this.#shared.set(endpoint, shared);
    return shared;
  }

  #answerFor(endpoint: SipEndpoint): (() => void)[] {
    const { bus, id } = this.#context;
    const { news, where } = Subjects.phone(keyOf(endpoint.identity));
    const location: UserLocation = { node: id, who: fixedPeerId(endpoint), isAway: false };
    return [
      bus.subscribe(where, (question) => question.respond(JSON.stringify(location))),
      bus.subscribe(news, (message) => removeBindings(endpoint, message.json<Registered>())),
    ];
  }

  #hear(endpoint: SipEndpoint, shared: Shared, message: Msg): void {
    const { node, asks, contacts } = message.json<ContactList>();
    for (const id of shared.lists.keys()) if (!this.#members.get(id)) shared.lists.delete(id);
    if (contacts.length > 0) shared.lists.set(node, contacts);
    else shared.lists.delete(node);
    // A restored contact gives way to the same contact's own registration.
    for (const binding of endpoint.bindings)
      if (binding.isRestored && contacts.some(({ contact, isRestored }) => !isRestored && binding.isFor(contact)))
        binding.remove();
    if (asks && endpoint.bindings.length > 0) this.#publishSoon(endpoint, shared, false);
  }

  #publishSoon(endpoint: SipEndpoint, shared: Shared, asks: boolean): void {
    if (shared.due) return void (shared.due.asks ||= asks);
    const due = (shared.due = { asks });
    queueMicrotask(() => {
      const { bus, id: node } = this.#context;
      const contacts = endpoint.bindings.map((binding) => ({ ...binding.snapshot(), isRestored: binding.isRestored }));
      shared.due = undefined;
      bus.publish(
        Subjects.contacts(keyOf(endpoint.identity)),
        JSON.stringify({ node, asks: due.asks, contacts } satisfies ContactList),
      );
    });
  }
}

function stopAnswering(shared: Shared): void {
  for (const stop of shared.stopAnswering ?? []) stop();
  shared.stopAnswering = undefined;
}

/** Removes our bindings for contacts that have registered with another node, or have been removed there. */
function removeBindings({ bindings }: SipEndpoint, contacts: Registered): void {
  for (const binding of bindings)
    if (contacts === '*' || contacts.some((contact) => binding.isFor(contact))) binding.remove();
}
