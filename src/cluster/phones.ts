import type { Msg } from '@nats-io/transport-node';
import { keyOf, type DirectoryWatcher } from '../sip/parties/directory.ts';
import type { Party } from '../sip/parties/party.ts';
import type { Registered } from '../sip/parties/registrar.ts';
import type { ClusterContext } from './context.ts';
import { fixedWho, type Place } from './entries.ts';
import { Subjects } from './subjects.ts';

/** Lets the other nodes find the SIP users and trunks that have registered with this one. */
export class Phones implements DirectoryWatcher {
  readonly #context: ClusterContext;
  readonly #listening = new Map<Party, () => void>();

  constructor(context: ClusterContext) {
    this.#context = context;
  }

  registered(party: Party, contacts: Registered): void {
    const { bus } = this.#context;
    const { news, both } = Subjects.phone(keyOf(party.identity));
    if (contacts.length > 0) bus.publish(news, JSON.stringify(contacts));
    if (party.bindings.length > 0 && !this.#listening.has(party))
      this.#listening.set(
        party,
        bus.subscribe(both, (message) => this.#hear(party, message)),
      );
  }

  unregistered(party: Party): void {
    this.#listening.get(party)?.();
    this.#listening.delete(party);
  }

  /** A contact that has registered with another node, or has been removed there, is no longer this one's. */
  #hear(party: Party, message: Msg): void {
    if (message.subject.endsWith('.where')) {
      const place: Place = { node: this.#context.id, who: fixedWho(party), isAway: false };
      return void message.respond(JSON.stringify(place));
    }
    const contacts = message.json<Registered>();
    for (const binding of party.bindings)
      if (contacts === '*' || contacts.some((contact) => binding.isFor(contact))) binding.remove();
  }
}
