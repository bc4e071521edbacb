import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../sandbox/contract/message.ts';
import { refusalOf } from '../../sandbox/contract/status.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Callee } from '../jsip/parties.ts';
import type { Wanted } from '../router/elsewhere.ts';
import { UNREACHABLE } from '../router/router.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Anchor } from './anchor.ts';
import type { ClusterContext } from './context.ts';
import type { Place } from './entries.ts';
import type { FarPeer } from './far-peer.ts';
import type { Members } from './members.ts';
import { SEARCH_MS, Subjects } from './subjects.ts';

/** Stands in for a peer that is being looked for, and keeps what is sent to it. */
class Search implements Callee {
  readonly id: string;
  readonly tenant: Tenant;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  readonly takesNewDialogues = true;
  #waiting: Message[] = [];

  constructor(id: string, tenant: Tenant) {
    this.id = id;
    this.tenant = tenant;
  }

  send(message: Message): void {
    this.#waiting.push(message);
  }

  withdraw(request: Request): void {
    this.#waiting = this.#waiting.filter((message) => message !== request);
  }

  // It sends nothing.
  readonly pause = (): undefined => undefined;
  readonly dropped = (): undefined => undefined;

  /** Hands each dialogue to the peer that `choose` gives for its first request. */
  conclude(choose: (first: Request) => Callee | undefined): void {
    const moved = new Map<string, Callee>();
    for (const message of this.#waiting.splice(0)) {
      const { DialogueID: id } = message;
      const dialogue = this.dialogues.get(id);
      const peer = dialogue && choose(message as Request);
      if (dialogue && peer?.takesNewDialogues) {
        dialogue.moveTo(peer);
        moved.set(id, peer);
      } else if (dialogue) {
        dialogue.receiveResponse(refusalOf(message, UNREACHABLE), undefined);
        if (this.dialogues.has(id)) dialogue.losePeer();
      }
      moved.get(id)?.send(message);
    }
  }
}

/** Finds the node of a user who is not on this one. No table is kept: NATS knows who listens for whom. */
export class Finder {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #anchor: Anchor;
  readonly #searches = new Map<string, Search>();

  constructor(context: ClusterContext, members: Members, anchor: Anchor) {
    this.#context = context;
    this.#members = members;
    this.#anchor = anchor;
  }

  searching(tenant: Tenant, name: string): Callee | undefined {
    return this.#searches.size > 0 ? this.#searches.get(`${tenant.name} ${name}`) : undefined;
  }

  find(wanted: Wanted, request: Request): Callee | undefined {
    const { tenant, clients, phone } = wanted;
    const known = this.searching(tenant, phone) ?? this.#known(wanted);
    if (known) return known;
    if (!this.#context.bus.isUp) return wanted.otherwise(request);
    const key = `${tenant.name} ${phone}`;
    const search = new Search(clients.at(-1) ?? phone, tenant);
    this.#searches.set(key, search);
    void this.#locate(wanted).then((places) => {
      // A client that has just left this node was nobody's to answer for.
      const peer = this.#choose(tenant, places) ?? this.#known(wanted);
      this.#searches.delete(key);
      search.conclude((first) => peer ?? wanted.otherwise(first));
    });
    return search;
  }

  #known({ tenant, clients }: Wanted): FarPeer | undefined {
    return clients
      .map((userid) => this.#anchor.client(userid))
      .find(
        (peer) => peer && tenant.reaches(peer.tenant) && (peer.isMoving || (!peer.isStale && peer.edge.isReachable)),
      );
  }

  #locate({ clients, phone }: Wanted): Promise<(Place | undefined)[]> {
    const subjects = [...clients.map(Subjects.client), Subjects.phone(phone)];
    return Promise.all(subjects.map(({ where }) => this.#context.bus.ask<Place>(where, SEARCH_MS)));
  }

  /** As on one node: a client that is connected, else a SIP registration, else a client that is away. */
  #choose(tenant: Tenant, places: (Place | undefined)[]): Callee | undefined {
    const place = places.find((each) => each && !each.isAway) ?? places.find(Boolean);
    const edge = place && this.#members.get(place.node);
    const peer = edge && this.#anchor.peerAt(edge, place.who);
    if (peer) peer.isStale = place.isAway;
    return peer && tenant.reaches(peer.tenant) ? peer : undefined;
  }
}
