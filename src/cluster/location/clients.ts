import { setImmediate as nextRound, setTimeout as sleep } from 'node:timers/promises';
import type { Msg } from '@nats-io/transport-node';
import type { DialogueHandle } from '../../dialogue/interfaces.ts';
import type { JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';
import type { PeersObserver } from '../../endpoints/jsip/peers.ts';
import type { ClusterContext } from '../context.ts';
import type { Anchor } from '../dialogues/anchor.ts';
import type { Edge } from '../dialogues/edge.ts';
import type { Members } from '../membership/members.ts';
import type { Node } from '../membership/node.ts';
import {
  clientPeerId,
  type ClientNews,
  type PeerId,
  type Presence,
  type UserLocation,
} from '../membership/protocol.ts';
import { Subjects } from '../membership/subjects.ts';
import { Drain } from './drain.ts';

/** How long a client's new node waits for the anchors of the client's dialogues to reply, and then for their claims. */
const ANCHOR_REPLIES_MS = 150;
const CLAIMS_MS = 3000;
/** If two connections are both younger than this, the nodes' clocks decide which is newer. Otherwise their ages do. */
const SAME_MOMENT_MS = 1000;
/** After this node has reconnected to NATS, the other nodes get this long to reconnect too. */
const RECONNECTING_MS = 1500;
const ANNOUNCED_AT_ONCE = 500;

/** Whether `own` is the connection to keep: an open connection wins, and then the newer connection. */
export function prevails(own: Presence, other: Presence): boolean {
  if (own.isAway !== other.isAway) return other.isAway;
  const lead = Math.max(own.ageMs, other.ageMs) < SAME_MOMENT_MS ? own.at - other.at : other.ageMs - own.ageMs;
  return lead === 0 ? own.node > other.node : lead > 0;
}

interface LocalClient {
  at: number;
  /** By `performance.now()`. */
  since: number;
  subscriptions: (() => void)[];
  /** The client has not connected to this node yet. */
  isExpected?: boolean;
}

/** Lets the other nodes find this node's JSIP clients, and moves a client's dialogues when the client changes nodes. */
export class Clients implements PeersObserver {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #anchor: Anchor;
  readonly #edge: Edge;
  readonly #localClients = new Map<JsipEndpoint, LocalClient>();
  /**
   * For each client that is not being read yet: the anchors that have sent a claim, and what to call at the next claim.
   */
  readonly #arrivals = new Map<PeerId, { claimed: Set<string>; wake?: () => void }>();
  #drain: Drain | undefined;

  constructor(context: ClusterContext, members: Members, anchor: Anchor, edge: Edge) {
    this.#context = context;
    this.#members = members;
    this.#anchor = anchor;
    this.#edge = edge;
  }

  get size(): number {
    return this.#localClients.size;
  }

  /** Why a draining node refuses this user's connection. A user with calls to finish here may reconnect. */
  refusal(userid: string): string | undefined {
    const user = this.#context.peers.user(userid);
    const isRefused = this.#drain && this.#members.serving.length > 0 && !(user && this.#drain.keeps(user));
    return isRefused ? 'this node is shutting down' : undefined;
  }

  /**
   * Call at intervals while the node drains. Returns whether to wait for any client. The last serving node keeps all
   * its clients.
   */
  drain(canMove: (dialogue: DialogueHandle) => boolean): boolean {
    const clients = [...this.#localClients.keys()];
    this.#drain ??= new Drain(clients, canMove);
    return this.#members.serving.length > 0 && this.#drain.proceed(clients);
  }

  connected(user: JsipEndpoint): void {
    const known = this.#localClients.get(user);
    const subscriptions = known?.subscriptions ?? this.#listen(user);
    this.#localClients.set(user, { at: Date.now(), since: performance.now(), subscriptions });
    if (known && !known.isExpected) this.#announce(user);
    else user.hold(this.#arrive(user));
  }

  /** If the user is connected to another node, that node answers the announcement, and the dialogues follow the user. */
  expected(user: JsipEndpoint): void {
    this.#localClients.set(user, { at: 0, since: 0, subscriptions: this.#listen(user), isExpected: true });
    this.#announce(user);
  }

  /** How long the client has been connected to this node. */
  ageOf(user: JsipEndpoint): number {
    return performance.now() - (this.#localClients.get(user)?.since ?? -Infinity);
  }

  forgotten(user: JsipEndpoint): void {
    const { bus, id } = this.#context;
    if (this.#remove(user))
      bus.publish(Subjects.client(user.id).news, JSON.stringify({ node: id, hasLeft: true } satisfies ClientNews));
  }

  claimed(peerId: PeerId, anchor: Node): void {
    const arrival = this.#arrivals.get(peerId);
    arrival?.claimed.add(anchor.id);
    arrival?.wake?.();
  }

  /** Announces every local client, since a client may have changed nodes unnoticed while NATS was down. */
  async announceAll(): Promise<void> {
    let count = 0;
    await sleep(RECONNECTING_MS, undefined, { ref: false });
    for (const user of this.#localClients.keys()) {
      this.#announce(user);
      if (++count % ANNOUNCED_AT_ONCE === 0) await nextRound();
    }
  }

  /**
   * Resolves when this node knows all the client's dialogues on all nodes, so that the client's first message finds its
   * dialogue.
   */
  async #arrive(user: JsipEndpoint): Promise<void> {
    const peerId = clientPeerId(user.id);
    const arrival: { claimed: Set<string>; wake?: () => void } = { claimed: new Set() };
    this.#arrivals.set(peerId, arrival);
    const [anchors] = await Promise.all([
      this.#context.bus.gather(Subjects.client(user.id).news, JSON.stringify(this.#presence(user)), ANCHOR_REPLIES_MS),
      this.#anchor.client(user.id)?.moveTo('here'),
    ]);
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, CLAIMS_MS);
      arrival.wake = () => {
        if (anchors.some((id) => !arrival.claimed.has(id))) return;
        clearTimeout(timer);
        resolve();
      };
      arrival.wake();
    });
    if (this.#arrivals.get(peerId) === arrival) this.#arrivals.delete(peerId);
  }

  #listen(user: JsipEndpoint): (() => void)[] {
    const { bus, id } = this.#context;
    const { where, news } = Subjects.client(user.id);
    const location = (): UserLocation => ({ node: id, who: clientPeerId(user.id), isAway: !user.connection });
    user.onAway = () => this.#announce(user);
    return [
      bus.subscribe(where, (question) => question.respond(JSON.stringify(location()))),
      bus.subscribe(news, (message) => this.#hear(user, message)),
    ];
  }

  #hear(user: JsipEndpoint, message: Msg): void {
    const news = message.json<ClientNews>();
    const next = this.#members.get(news.node);
    const localClient = this.#localClients.get(user);
    if (!next || !localClient || 'hasLeft' in news) return;
    if (prevails(this.#presence(user), news)) return this.#announce(user);
    message.respond(this.#context.id);
    user.onAway = undefined;
    this.#localClients.delete(user);
    this.#anchor.follow(user, next, this.#edge.handOver(user, next));
    // Unsubscribe only now that the anchor has subscribed. Otherwise news of a further move could be missed.
    for (const stop of localClient.subscriptions) stop();
  }

  #announce(user: JsipEndpoint): void {
    this.#context.bus.publish(Subjects.client(user.id).news, JSON.stringify(this.#presence(user)));
  }

  #presence(user: JsipEndpoint): Presence {
    const { at = 0, since = 0 } = this.#localClients.get(user) ?? {};
    return { node: this.#context.id, isAway: !user.connection?.isOpen, at, ageMs: performance.now() - since };
  }

  #remove(user: JsipEndpoint): boolean {
    for (const stop of this.#localClients.get(user)?.subscriptions ?? []) stop();
    return this.#localClients.delete(user);
  }
}
