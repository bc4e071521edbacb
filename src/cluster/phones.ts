import { keyOf, type DirectoryWatcher } from '../sip/parties/directory.ts';
import type { Party } from '../sip/parties/party.ts';
import type { Registered } from '../sip/parties/registrar.ts';
import type { ClusterContext } from './context.ts';
import { fixedWho, type Place } from './entries.ts';
import { Subjects } from './subjects.ts';

/** Lets the other nodes find the SIP users and trunks that have registered with this one. */
export class Phones implements DirectoryWatcher {
  readonly #context: ClusterContext;
  readonly #listening = new Map<Party, (() => void)[]>();

  constructor(context: ClusterContext) {
    this.#context = context;
  }

  registered(party: Party, contacts: Registered): void {
    const { bus, id } = this.#context;
    const { news, where } = Subjects.phone(keyOf(party.identity));
    const place: Place = { node: id, who: fixedWho(party), isAway: false };
    if (contacts.length > 0) bus.publish(news, JSON.stringify(contacts));
    if (party.bindings.length === 0 || this.#listening.has(party)) return;
    this.#listening.set(party, [
      bus.subscribe(where, (question) => question.respond(JSON.stringify(place))),
      bus.subscribe(news, (message) => giveUp(party, message.json<Registered>())),
    ]);
  }

  unregistered(party: Party): void {
    for (const stop of this.#listening.get(party) ?? []) stop();
    this.#listening.delete(party);
  }
}

/** A contact that has registered with another node, or has been removed there, is no longer this one's. */
function giveUp({ bindings }: Party, contacts: Registered): void {
  for (const binding of bindings)
    if (contacts === '*' || contacts.some((contact) => binding.isFor(contact))) binding.remove();
}
