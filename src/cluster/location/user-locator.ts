import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import { refusalOf } from '../../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Callee } from '../../dialogue/interfaces.ts';
import { MessageQueue } from '../../dialogue/message-queue.ts';
import type { LocationQuery } from '../../routing/cluster-routing.ts';
import { UNREACHABLE } from '../../routing/router.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import type { Anchor } from '../dialogues/anchor.ts';
import type { RemotePeer } from '../dialogues/remote-peer.ts';
import type { Members } from '../membership/members.ts';
import type { UserLocation } from '../membership/protocol.ts';
import { SEARCH_MS, Subjects } from '../membership/subjects.ts';

/** Stands in for a peer that is being looked for, and keeps what is sent to it. */
class PendingLookup implements Callee {
  readonly id: string;
  readonly tenant: Tenant;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  readonly takesNewDialogues = true;
  readonly #waiting = new MessageQueue();

  constructor(id: string, tenant: Tenant) {
    this.id = id;
    this.tenant = tenant;
  }

  send(message: Message): void {
    this.#waiting.add(message);
  }

  withdraw(request: Request): void {
    this.#waiting.remove(request);
  }

  // It sends nothing.
  readonly pause = (): undefined => undefined;
  readonly dropped = (): undefined => undefined;

  /** Hands each dialogue to the peer that `choose` gives for its first request. */
  conclude(choose: (first: Request) => Callee | undefined): void {
    const moved = new Map<string, Callee>();
    for (const message of this.#waiting.take()) {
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
export class UserLocator {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #anchor: Anchor;
  readonly #lookups = new Map<string, PendingLookup>();

  constructor(context: ClusterContext, members: Members, anchor: Anchor) {
    this.#context = context;
    this.#members = members;
    this.#anchor = anchor;
  }

  pendingLookup(tenant: Tenant, name: string): Callee | undefined {
    return this.#lookups.size > 0 ? this.#lookups.get(`${tenant.name} ${name}`) : undefined;
  }

  find(query: LocationQuery, request: Request): Callee | undefined {
    const { tenant, clients, phone } = query;
    const known = this.pendingLookup(tenant, phone) ?? this.#known(query);
    if (known) return known;
    if (!this.#context.bus.isUp) return query.otherwise(request);
    const key = `${tenant.name} ${phone}`;
    const lookup = new PendingLookup(clients.at(-1) ?? phone, tenant);
    this.#lookups.set(key, lookup);
    void this.#locate(query).then((places) => {
      // A client that has just left this node was nobody's to answer for.
      const peer = this.#choose(tenant, places) ?? this.#known(query);
      this.#lookups.delete(key);
      lookup.conclude((first) => peer ?? query.otherwise(first));
    });
    return lookup;
  }

  #known({ tenant, clients }: LocationQuery): RemotePeer | undefined {
    return clients
      .map((userid) => this.#anchor.client(userid))
      .find(
        (peer) => peer && tenant.reaches(peer.tenant) && (peer.isMoving || (!peer.isStale && peer.edge.isReachable)),
      );
  }

  #locate({ clients, phone }: LocationQuery): Promise<(UserLocation | undefined)[]> {
    const subjects = [...clients.map(Subjects.client), Subjects.phone(phone)];
    return Promise.all(subjects.map(({ where }) => this.#context.bus.ask<UserLocation>(where, SEARCH_MS)));
  }

  /** As on one node: a client that is connected, else a SIP registration, else a client that is away. */
  #choose(tenant: Tenant, places: (UserLocation | undefined)[]): Callee | undefined {
    const place = places.find((each) => each && !each.isAway) ?? places.find(Boolean);
    const edge = place && this.#members.get(place.node);
    const peer = edge && this.#anchor.peerAt(edge, place.who);
    if (peer) peer.isStale = place.isAway;
    return peer && tenant.reaches(peer.tenant) ? peer : undefined;
  }
}
