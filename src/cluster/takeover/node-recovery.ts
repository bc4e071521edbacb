import { hash } from 'node:crypto';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Peer } from '../../dialogue/interfaces.ts';
import type { Loopback } from '../../dialogue/loopback.ts';
import type { DialogueSnapshot } from '../../dialogue/snapshot.ts';
import type { ClusterRecovery } from '../../recovery/cluster-recovery.ts';
import type { Lease } from '../../recovery/store/database.ts';
import type { ClusterContext } from '../context.ts';
import type { Anchor } from '../dialogues/anchor.ts';
import type { Edge } from '../dialogues/edge.ts';
import type { RemotePeer } from '../dialogues/remote-peer.ts';
import type { RegistrationPublisher } from '../location/registration-publisher.ts';
import type { Members } from '../membership/members.ts';
import { fixedPeerId, peerIdOf, type Heartbeat } from '../membership/protocol.ts';
import { SEARCH_MS, Subjects } from '../membership/subjects.ts';

export interface NodeRecoveryParts {
  members: Members;
  anchor: Anchor;
  edge: Edge;
  registrations: RegistrationPublisher;
  name: () => string;
  state: () => Heartbeat['state'];
}

/** This node's part in the takeover of other nodes' calls. */
export class NodeRecovery implements ClusterRecovery {
  readonly #context: ClusterContext;
  readonly #parts: NodeRecoveryParts;

  constructor(context: ClusterContext, parts: NodeRecoveryParts) {
    this.#context = context;
    this.#parts = parts;
  }

  get node(): string {
    return this.#context.id;
  }

  get name(): string {
    return this.#parts.name();
  }

  get failTime(): number {
    return this.#context.settings().failTime;
  }

  get isConnected(): boolean {
    return this.#context.bus.isUp;
  }

  async stateOf({ node, name }: Lease): Promise<'up' | 'silent' | 'gone' | 'predecessor'> {
    const { bus } = this.#context;
    const { members } = this.#parts;
    if (node === this.node) return 'predecessor';
    if (members.get(node)) return 'up';
    // Two nodes may have been given one name by mistake, so NATS is asked whether the other one is connected.
    if (name === this.name && !(await bus.isHeard(Subjects.probe(node), SEARCH_MS)) && bus.isUp) return 'predecessor';
    return members.isGone(node) || members.all.some(({ id, hasEnded }) => id === node && hasEnded) ? 'gone' : 'silent';
  }

  rankFor(set: string): 'first' | 'later' | 'none' {
    const rank = (id: string): string => hash('sha1', `${id} ${set}`);
    if (this.#parts.state() !== 'up' || !this.#context.recovery.isOn) return 'none';
    const isAhead = this.#parts.members.serving.some(
      ({ id, heartbeat }) => heartbeat.isDurable === true && rank(id) < rank(this.node),
    );
    return isAhead ? 'later' : 'first';
  }

  checkForPause(): void {
    this.#parts.members.checkForPause();
  }

  abandoned(): void {
    this.#parts.edge.vacate();
    this.#parts.registrations.publishAll();
    this.#context.recovery.look();
  }

  restoreDialogue({ id, peer: stored }: DialogueSnapshot, make: (peer: Peer) => Dialogue): Dialogue | undefined {
    const { members, anchor, edge } = this.#parts;
    const peerId = peerIdOf(stored);
    const own = edge.surrender(peerId, id);
    if (own) {
      // The dialogue gets its owner first.
      queueMicrotask(() => own.unanswered.forEach((request) => this.#context.stack.receive(own.peer, request)));
      return make(own.peer);
    }
    const node = members.get(stored.edge ?? '');
    const peer = stored.kind === 'client' ? this.#remoteClient(stored.id) : node && anchor.peerAt(node, peerId);
    if (!peer || peer.dialogues.has(id)) return undefined;
    const dialogue = make(peer);
    peer.adoptStored(dialogue, stored);
    return dialogue;
  }

  rejoin(end: Loopback, { id, nextBye }: Dialogue, anchorId: string): void {
    const { members, anchor, edge } = this.#parts;
    const node = members.get(anchorId);
    const bye = { ...nextBye, 'Request-URI': nextBye.From, From: nextBye.To, To: nextBye.From, CSeq: 1 };
    if (node) edge.rejoin(end, { bye, isEstablished: true, isStored: true, asked: [], sent: [] }, node);
    else anchor.moveLoopback(fixedPeerId(end), id, end);
  }

  /** What already stands for a client of another node. One that has no use gives way to a fresh look for the client. */
  #remoteClient(userid: string): RemotePeer | undefined {
    const peer = this.#context.peers.user(userid) ? undefined : this.#parts.anchor.client(userid);
    if (!peer?.isIdle) return peer;
    peer.lose();
    return undefined;
  }
}
