import { setImmediate as nextRound, setTimeout as sleep } from 'node:timers/promises';
import type { Msg } from '@nats-io/transport-node';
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

/** How long a client's new node waits to hear which nodes have dialogues of its, and then for their claims. */
const ROLL_CALL_MS = 150;
const CLAIMS_MS = 3000;
/** Two connections that are both this young are told apart by the nodes' clocks, and others by their ages. */
const SAME_MOMENT_MS = 1000;
/** After NATS has come back, the other nodes get this long to do the same. */
const RECONNECTING_MS = 1500;
const ANNOUNCED_AT_ONCE = 500;

/** Whether the first is the connection to keep. */
export function prevails(own: Presence, other: Presence): boolean {
  if (own.isAway !== other.isAway) return other.isAway;
  const lead = Math.max(own.ageMs, other.ageMs) < SAME_MOMENT_MS ? own.at - other.at : other.ageMs - own.ageMs;
  return lead === 0 ? own.node > other.node : lead > 0;
}

interface Resident {
  at: number;
  /** By `performance.now()`. */
  since: number;
  subscriptions: (() => void)[];
}

/** Lets the other nodes find this one's JSIP clients, and moves a client's dialogues after it when it changes nodes. */
export class Clients implements PeersObserver {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #anchor: Anchor;
  readonly #edge: Edge;
  readonly #residents = new Map<JsipEndpoint, Resident>();
  /** For each client that is not read yet: the nodes that have claimed, and what to call at the next claim. */
  readonly #arrivals = new Map<PeerId, { claimed: Set<string>; wake?: () => void }>();
  #drain: Drain | undefined;

  constructor(context: ClusterContext, members: Members, anchor: Anchor, edge: Edge) {
    this.#context = context;
    this.#members = members;
    this.#anchor = anchor;
    this.#edge = edge;
  }

  get size(): number {
    return this.#residents.size;
  }

  /** One that has calls to finish here may come back. */
  refusal(userid: string): string | undefined {
    const user = this.#context.peers.user(userid);
    const isRefused = this.#drain && this.#members.serving.length > 0 && !(user && this.#drain.keeps(user));
    return isRefused ? 'this node is shutting down' : undefined;
  }

  /** Call at intervals from when the node drains. Returns whether to wait for any client. The last node keeps them all. */
  drain(): boolean {
    const clients = [...this.#residents.keys()];
    this.#drain ??= new Drain(clients);
    return this.#members.serving.length > 0 && this.#drain.proceed(clients);
  }

  connected(user: JsipEndpoint): void {
    const known = this.#residents.get(user);
    const subscriptions = known?.subscriptions ?? this.#listen(user);
    this.#residents.set(user, { at: Date.now(), since: performance.now(), subscriptions });
    if (known) this.#announce(user);
    else user.hold(this.#arrive(user));
  }

  forgotten(user: JsipEndpoint): void {
    const { bus, id } = this.#context;
    if (this.#release(user))
      bus.publish(Subjects.client(user.id).news, JSON.stringify({ node: id, hasLeft: true } satisfies ClientNews));
  }

  claimed(peerId: PeerId, anchor: Node): void {
    const arrival = this.#arrivals.get(peerId);
    arrival?.claimed.add(anchor.id);
    arrival?.wake?.();
  }

  /** While NATS was down, clients may have changed nodes unheard. */
  async announceAll(): Promise<void> {
    let count = 0;
    await sleep(RECONNECTING_MS, undefined, { ref: false });
    for (const user of this.#residents.keys()) {
      this.#announce(user);
      if (++count % ANNOUNCED_AT_ONCE === 0) await nextRound();
    }
  }

  /** Resolves when every dialogue that it has on any node is known here, so that its first message finds its place. */
  async #arrive(user: JsipEndpoint): Promise<void> {
    const peerId = clientPeerId(user.id);
    const arrival: { claimed: Set<string>; wake?: () => void } = { claimed: new Set() };
    this.#arrivals.set(peerId, arrival);
    const [anchors] = await Promise.all([
      this.#context.bus.gather(Subjects.client(user.id).news, JSON.stringify(this.#presence(user)), ROLL_CALL_MS),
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
    const place = (): UserLocation => ({ node: id, who: clientPeerId(user.id), isAway: !user.connection });
    user.onAway = () => this.#announce(user);
    return [
      bus.subscribe(where, (question) => question.respond(JSON.stringify(place()))),
      bus.subscribe(news, (message) => this.#hear(user, message)),
    ];
  }

  #hear(user: JsipEndpoint, message: Msg): void {
    const news = message.json<ClientNews>();
    const next = this.#members.get(news.node);
    const resident = this.#residents.get(user);
    if (!next || !resident || 'hasLeft' in news) return;
    if (prevails(this.#presence(user), news)) return this.#announce(user);
    message.respond(this.#context.id);
    user.onAway = undefined;
    this.#residents.delete(user);
    this.#anchor.follow(user, next, this.#edge.handOver(user, next));
    // Only now that the anchor listens, or news of a further move could be missed.
    for (const stop of resident.subscriptions) stop();
  }

  #announce(user: JsipEndpoint): void {
    this.#context.bus.publish(Subjects.client(user.id).news, JSON.stringify(this.#presence(user)));
  }

  #presence(user: JsipEndpoint): Presence {
    const { at = 0, since = 0 } = this.#residents.get(user) ?? {};
    return { node: this.#context.id, isAway: !user.connection?.isOpen, at, ageMs: performance.now() - since };
  }

  #release(user: JsipEndpoint): boolean {
    for (const stop of this.#residents.get(user)?.subscriptions ?? []) stop();
    return this.#residents.delete(user);
  }
}
