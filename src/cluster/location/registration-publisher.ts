import { keyOf, type RegistrationObserver } from '../../endpoints/sip/registrar/location-service.ts';
import type { Registered } from '../../endpoints/sip/registrar/registrar.ts';
import type { SipEndpoint } from '../../endpoints/sip/user-agent/sip-endpoint.ts';
import type { ClusterContext } from '../context.ts';
import { fixedPeerId, type UserLocation } from '../membership/protocol.ts';
import { Subjects } from '../membership/subjects.ts';

/** Lets the other nodes find the SIP users and trunks that have registered with this node. */
export class RegistrationPublisher implements RegistrationObserver {
  readonly #context: ClusterContext;
  readonly #listening = new Map<SipEndpoint, (() => void)[]>();

  constructor(context: ClusterContext) {
    this.#context = context;
  }

  registered(endpoint: SipEndpoint, contacts: Registered): void {
    const { bus, id } = this.#context;
    const { news, where } = Subjects.phone(keyOf(endpoint.identity));
    const location: UserLocation = { node: id, who: fixedPeerId(endpoint), isAway: false };
    if (contacts.length > 0) bus.publish(news, JSON.stringify(contacts));
    if (endpoint.bindings.length === 0 || this.#listening.has(endpoint)) return;
    this.#listening.set(endpoint, [
      bus.subscribe(where, (question) => question.respond(JSON.stringify(location))),
      bus.subscribe(news, (message) => removeBindings(endpoint, message.json<Registered>())),
    ]);
  }

  unregistered(endpoint: SipEndpoint): void {
    for (const stop of this.#listening.get(endpoint) ?? []) stop();
    this.#listening.delete(endpoint);
  }
}

/** Removes our bindings for contacts that have registered with another node, or have been removed there. */
function removeBindings({ bindings }: SipEndpoint, contacts: Registered): void {
  for (const binding of bindings)
    if (contacts === '*' || contacts.some((contact) => binding.isFor(contact))) binding.remove();
}
