import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import { refusalOf } from '../../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Callee } from '../../dialogue/interfaces.ts';
import { MessageQueue } from '../../dialogue/message-queue.ts';
import { mayTake } from '../../dialogue/security.ts';
import type { LocationQuery } from '../../routing/cluster-routing.ts';
import { UNREACHABLE } from '../../routing/router.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import type { Anchor } from '../dialogues/anchor.ts';
import type { RemotePeer } from '../dialogues/remote-peer.ts';
import type { Members } from '../membership/members.ts';
import type { UserLocation } from '../membership/protocol.ts';
import { SEARCH_MS, Subjects } from '../membership/subjects.ts';

/** Stands in for a peer whose node is being looked up, and queues the messages for that peer. */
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

  // A pending lookup sends no message, so there is nothing to pause or to drop.
  readonly pause = (): undefined => undefined;
  readonly dropped = (): undefined => undefined;

  /** Hands each dialogue to the peer that `choose` returns for the dialogue's first request. */
  conclude(choose: (first: Request) => Callee | undefined): void {
    const moved = new Map<string, Callee>();
    for (const message of this.#waiting.take()) {
      const { DialogueID: id } = message;
      const dialogue = this.dialogues.get(id);
      const peer = dialogue && choose(message as Request);
      if (dialogue && peer?.takesNewDialogues && mayTake(peer, message as Request)) {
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

/** Finds the node of a user who is not on this node. There is no table: NATS knows which node subscribes for a user. */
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
    void this.#locate(query).then((locations) => {
      // No node answers for a client that has just left this node, but the anchor knows where that client has gone.
      const peer = this.#choose(tenant, locations) ?? this.#known(query);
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

  /** The order is as on a single host: a connected client, else a SIP registration, else a client that is away. */
  #choose(tenant: Tenant, locations: (UserLocation | undefined)[]): Callee | undefined {
    const location = locations.find((each) => each && !each.isAway) ?? locations.find(Boolean);
    const edge = location && this.#members.get(location.node);
    const peer = edge && this.#anchor.peerAt(edge, location.who);
    if (peer) peer.isStale = location.isAway;
    return peer && tenant.reaches(peer.tenant) ? peer : undefined;
  }
}
