import type { Msg } from '@nats-io/transport-node';
import { startsDialogue, type Message } from '../../../sandbox/contract/protocol/message.ts';
import type { Peer } from '../../dialogue/interfaces.ts';
import type { JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { ClusterContext } from '../context.ts';
import type { Members } from '../membership/members.ts';
import type { Node } from '../membership/node.ts';
import {
  clientOf,
  clientPeerId,
  readPeerId,
  type ClientNews,
  type PeerId,
  type ToAnchor,
} from '../membership/protocol.ts';
import { Subjects } from '../membership/subjects.ts';
import { RemotePeer } from './remote-peer.ts';

/** A remote peer with no dialogue is kept for one or two of these intervals, which saves looking it up again. */
const SWEEP_MS = 30_000;

const keyOf = (peerId: PeerId, edge: Node): string => (peerId.startsWith('client ') ? peerId : `${peerId} ${edge.id}`);

/** The anchor's side of dialogues across nodes: the remote peers of the dialogues that this node keeps. */
export class Anchor {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #peers = new Map<string, RemotePeer>();
  readonly #sweeper = setInterval(() => this.#sweep(), SWEEP_MS).unref();

  constructor(context: ClusterContext, members: Members) {
    this.#context = context;
    this.#members = members;
  }

  get all(): RemotePeer[] {
    return [...this.#peers.values()];
  }

  client(userid: string): RemotePeer | undefined {
    return this.#peers.get(clientPeerId(userid));
  }

  /** What stands in for the user's JSIP client, and for its SIP phones at each other node. */
  peersOf({ name }: Tenant, userid: string): RemotePeer[] {
    const keys = [clientPeerId(userid), ...this.#members.all.map((edge) => keyOf(`sip ${name} ${userid}`, edge))];
    return keys.flatMap((key) => this.#peers.get(key) ?? []);
  }

  /** Returns the remote peer that was found at `edge`, or `undefined` if this node does not have the peer's tenant. */
  peerAt(edge: Node, peerId: PeerId): RemotePeer | undefined {
    const peer = this.#peers.get(keyOf(peerId, edge)) ?? this.#add(edge, peerId);
    if (peer && peer.edge !== edge && !peer.isMoving) void peer.moveTo(edge);
    return peer;
  }

  take(edge: Node, entry: ToAnchor): void {
    const [kind, peerId] = entry;
    const peer = this.#peers.get(keyOf(peerId, edge));
    switch (kind) {
      case 'up':
        return this.#receive(edge, peerId, peer, entry[2]);
      case 'lost':
        return peer?.dialogues.get(entry[2])?.losePeer();
      case 'expired':
        return peer?.dialogues.get(entry[2])?.expire();
      case 'moved': {
        const next = entry[2] === this.#context.id ? 'here' : this.#members.get(entry[2] ?? '');
        if (peer?.edge === edge && !peer.isMoving) void peer.moveTo(next ?? 'unknown');
        return;
      }
      case 'state':
        return peer?.noteState(entry[2], entry[3]);
      case 'vacated':
        return peer?.replaceEdge(entry[2]);
      case 'rejoined': {
        const next = this.peerAt(edge, peerId);
        return next && this.moveLoopback(peerId, entry[2], next);
      }
      case 'returned':
        return peer ? peer.takeBack(edge, entry[2]) : clientOf(this.#context.peers, peerId)?.send(entry[2]);
    }
  }

  /** Gives the dialogue of a loopback whose edge has ended to the loopback that has been restored. */
  moveLoopback(peerId: PeerId, id: string, next: Peer): void {
    const old = this.#members.all
      .map((edge) => this.#peers.get(keyOf(peerId, edge)))
      .find((peer) => peer?.dialogues.has(id));
    const dialogue = old?.dialogues.get(id);
    if (!dialogue || old === next) return;
    old?.forget(id);
    dialogue.moveTo(next);
    if (next instanceof RemotePeer) next.adoptStored(dialogue, undefined);
    for (const { request } of dialogue.sent.all) next.send(request);
  }

  /** A local client has connected to `edge`. Its dialogues stay on this node, and its waiting messages go to `edge`. */
  follow(user: JsipEndpoint, edge: Node, waiting: Message[]): void {
    const peer = this.peerAt(edge, clientPeerId(user.id)) as RemotePeer;
    if (peer.isMoving) void peer.moveTo(edge);
    for (const dialogue of [...user.dialogues.values()]) dialogue.moveTo(peer);
    peer.adopt(waiting);
  }

  /** The dialogues through `edge` are over, unless they are stored. If `isThere`, that node is alive and has told its peers. */
  part(edge: Node, isThere: boolean): void {
    const { config, settings } = this.#context;
    const graceMs = Math.min(config.current.jsip.reconnectGrace, settings().failTime);
    for (const peer of this.all) {
      if (peer.edge !== edge) continue;
      if (isThere) peer.regainEdge();
      else peer.loseEdge(graceMs);
    }
  }

  close(): void {
    clearInterval(this.#sweeper);
    for (const peer of this.all) peer.lose();
  }

  #receive(edge: Node, peerId: PeerId, known: RemotePeer | undefined, message: Message): void {
    // A client's last messages through its old node can arrive after the client has connected here.
    const user = known ? undefined : clientOf(this.#context.peers, peerId);
    if (user) return this.#context.stack.receive(user, message);
    const isNew = startsDialogue(message.Type) && !known?.dialogues.has(message.DialogueID);
    const peer = known && !isNew ? known : this.peerAt(edge, peerId);
    if (peer) peer.receive(message);
    else edge.tellEdge(['refused', peerId, message.DialogueID]);
  }

  #add(edge: Node, peerId: PeerId): RemotePeer | undefined {
    const { tenants, bus } = this.#context;
    const { tenant: name, id } = readPeerId(peerId);
    const tenant = name === undefined ? tenants.of(id) : tenants.get(name);
    if (!tenant) return undefined;
    const key = keyOf(peerId, edge);
    const peer: RemotePeer = new RemotePeer(this.#context, peerId, tenant, edge, {
      locate: () => this.#members.nodeOf(id),
      ended: () => {
        if (this.#peers.get(key) === peer) this.#peers.delete(key);
        stopListening?.();
      },
    });
    const stopListening = peer.isClient
      ? bus.subscribe(Subjects.client(id).news, (news) => this.#hear(peer, news))
      : undefined;
    this.#peers.set(key, peer);
    return peer;
  }

  /**
   * Handles news of a client. The client's new node does not read from it until each anchor that replies here has sent
   * its claim.
   */
  #hear(peer: RemotePeer, message: Msg): void {
    const news = message.json<ClientNews>();
    const node = this.#members.get(news.node);
    const isItsEdge = node === peer.edge && !peer.isMoving;
    if (!node) return;
    if ('hasLeft' in news) return void (peer.isStale ||= isItsEdge);
    if (isItsEdge) return void (peer.isStale = news.isAway);
    // If the announcing node wins the client, the client's present edge will send `moved`.
    if (news.isAway) return;
    if (!peer.isIdle) message.respond(this.#context.id);
    void peer.moveTo(node);
  }

  #sweep(): void {
    for (const peer of this.all) {
      if (peer.isIdle && !peer.isInUse) peer.lose();
      peer.isInUse = false;
    }
  }
}
