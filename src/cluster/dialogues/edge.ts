import { setTimeout as sleep } from 'node:timers/promises';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Callee, Peer } from '../../dialogue/interfaces.ts';
import { mayTake } from '../../dialogue/security.ts';
import { hasDialogue, type NodeForward } from '../../dialogue/stack.ts';
import { CloseCode } from '../../endpoints/jsip/connection.ts';
import { REPLACED, type JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';
import type { ClusterContext } from '../context.ts';
import type { Members } from '../membership/members.ts';
import type { Node } from '../membership/node.ts';
import {
  clientOf,
  clientPeerId,
  fixedPeerId,
  readPeerId,
  type DialogueSummary,
  type PeerId,
  type ToEdge,
} from '../membership/protocol.ts';
import { EdgeDialogue, initialSummary } from './edge-dialogue.ts';

export const NODE_UNREACHABLE: Refusal = {
  code: 503,
  reason: 'The node that is to take it cannot be reached',
  retryAfter: 1,
};

/** The least time that a stored dialogue waits for an anchor to claim it. */
const CLAIM_MS = 1500;

const nameOf = (peerId: PeerId, id: string): string => `${peerId}\n${id}`;
const keyOf = (anchor: Node, peerId: PeerId, id = ''): string => `${anchor.id} ${nameOf(peerId, id)}`;

/** Whether the anchor can do without this edge. A loopback is part of a call of the edge's own. */
const canMove = ({ summary, peer }: EdgeDialogue): boolean => summary.isStored === true && !peer.loopbacks;

/** The edge's side of dialogues across nodes: this node's peers in the dialogues that other nodes keep. */
export class Edge {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #claimed: (peerId: PeerId, anchor: Node) => void;
  readonly #dialogues = new ChurnMap<string, EdgeDialogue>();
  /** Those that are stored, by their peer and id alone, since their anchor may change. */
  readonly #stored = new ChurnMap<string, EdgeDialogue>();
  /** For each pause that an anchor has asked for, the function that ends the pause. */
  readonly #pauses = new Map<string, () => void>();

  constructor(context: ClusterContext, members: Members, claimed: (peerId: PeerId, anchor: Node) => void) {
    this.#context = context;
    this.#members = members;
    this.#claimed = claimed;
  }

  get size(): number {
    return this.#dialogues.size;
  }

  /** How many of the dialogues would end if this node stopped. */
  get unstored(): number {
    return this.#dialogues.size - this.#stored.size;
  }

  /** Returns a destination that forwards a new dialogue to `anchor`. */
  forwardTo(anchor: Node): NodeForward {
    const { stack, peers } = this.#context;
    return {
      forwardToNode: (peer, request) => {
        if (!anchor.takesMoreOf(peer.tenant)) return stack.reject(peer, request, NODE_UNREACHABLE);
        const peerId = peers.user(peer.id) === peer ? clientPeerId(peer.id) : fixedPeerId(peer);
        this.#add(peerId, peer, anchor, initialSummary(request, 'in')).forward(request);
      },
    };
  }

  take(anchor: Node, entry: ToEdge): void {
    const [kind, peerId] = entry;
    const find = (id: string): EdgeDialogue | undefined => this.#dialogues.get(keyOf(anchor, peerId, id));
    switch (kind) {
      case 'open':
        return this.#open(anchor, peerId, entry[2]);
      case 'down':
        return this.#deliver(anchor, peerId, find(entry[2].DialogueID), entry[2]);
      case 'withdraw':
        return find(entry[2])?.withdraw(entry[3]);
      case 'closed':
        return find(entry[2])?.closed();
      case 'refused':
        return find(entry[2])?.abandon();
      case 'pause':
        return find(entry[2])?.peer.pause(new Promise((resume) => this.#pauses.set(keyOf(anchor, peerId), resume)));
      case 'resume':
        return this.#resume(keyOf(anchor, peerId));
      case 'stored':
        return this.#noteStored(find(entry[2]));
      case 'claim':
        return this.#takeClaim(anchor, peerId, entry[2]);
      case 'unread':
        return this.#clientFor(entry)?.inherit(entry[2]);
      case 'orphans':
        return this.#endOrphans(anchor, entry);
    }
  }

  /**
   * The client has connected to `next`. Tells each of the client's anchors, and sends back that anchor's waiting
   * messages. Returns the other waiting messages.
   */
  handOver(user: JsipEndpoint, next: Node): Message[] {
    const peerId = clientPeerId(user.id);
    const dialogues = [...(user.proxied?.values() ?? [])].filter((each) => each instanceof EdgeDialogue);
    const live = dialogues.filter(({ isAbandoned }) => !isAbandoned);
    user.disconnect(CloseCode.replaced, REPLACED);
    for (const dialogue of dialogues) dialogue.drop();
    // Dialogues that still wait for a partition's owner are refused. The refusals follow the client to `next`.
    for (const pending of [...(user.proxied?.values() ?? [])]) pending.losePeer();
    const { waiting, unread } = user.giveWay();
    const byDialogue = new Map(live.map(({ id, anchor }) => [id, anchor]));
    const byAnchor = Map.groupBy(waiting, ({ DialogueID }) => byDialogue.get(DialogueID));
    if (unread.length > 0) next.tellEdge(['unread', peerId, unread], user.tenant);
    for (const [anchor, own] of Map.groupBy(live, ({ anchor }) => anchor)) {
      const messages = byAnchor.get(anchor) ?? [];
      const summaries = own.map(({ summary }) => summary);
      anchor.tellAnchor(['moved', peerId, next.id]);
      for (const message of messages) anchor.tellAnchor(['returned', peerId, message], user.tenant);
      // If the anchor has died unnoticed, only this node knows these dialogues, so `next` must be told to end them.
      void anchor
        .ask(['echo'])
        .then((answer) => answer ?? next.tellEdge(['orphans', peerId, summaries, messages], user.tenant));
    }
    return byAnchor.get(undefined) ?? [];
  }

  /**
   * Ends the dialogues that `anchor` kept. If it has ended, those that it has stored wait for their next anchor. If it
   * `isThere`, it has missed this node for a while, and may claim its clients' stored dialogues again.
   */
  abandon(anchor: Node, isThere: boolean): void {
    for (const key of this.#pauses.keys()) if (key.startsWith(anchor.id)) this.#resume(key);
    for (const dialogue of [...this.#dialogues.values()]) {
      if (dialogue.anchor !== anchor || dialogue.isOrphaned) continue;
      const mayBeClaimed = anchor.hasEnded || (isThere && readPeerId(dialogue.peerId).kind === 'client');
      if (mayBeClaimed && dialogue.summary.isStored) this.#orphan(dialogue);
      else dialogue.abandon();
    }
  }

  /** Gives up a stored dialogue, because this node has restored its anchor's side and so needs no edge. */
  surrender(peerId: PeerId, id: string): { peer: Peer; unanswered: Request[] } | undefined {
    const dialogue = this.#stored.get(nameOf(peerId, id));
    const unanswered = dialogue?.takeUnanswered() ?? [];
    return dialogue?.detach() ? { peer: dialogue.peer, unanswered } : undefined;
  }

  /** Becomes the edge for a restored loopback. */
  rejoin(peer: Peer, summary: DialogueSummary, anchor: Node): void {
    const { peerId, id } = this.#add(fixedPeerId(peer), peer, anchor, summary);
    anchor.tellAnchor(['rejoined', peerId, id]);
  }

  /** Call after a pause. The anchors have taken this node's place for their SIP peers, or will now. */
  vacate(): void {
    for (const dialogue of [...this.#stored.values()])
      if (canMove(dialogue) && dialogue.peer.speaksSip) dialogue.vacate();
  }

  /** Call as this node stops. Its JSIP clients keep their calls if they connect to another node. */
  close(): void {
    for (const dialogue of [...this.#dialogues.values()]) {
      const isClient = readPeerId(dialogue.peerId).kind === 'client';
      if (!isClient && canMove(dialogue)) dialogue.vacate();
      else if (!isClient && !dialogue.summary.isStored) dialogue.abandon();
      dialogue.drop();
    }
  }

  #noteStored(dialogue: EdgeDialogue | undefined): void {
    if (!dialogue) return;
    dialogue.summary.isStored = true;
    this.#stored.set(nameOf(dialogue.peerId, dialogue.id), dialogue);
    dialogue.changed();
  }

  #orphan(dialogue: EdgeDialogue): void {
    dialogue.isOrphaned = true;
    void Promise.all([this.#context.recovery.settled(), sleep(CLAIM_MS, undefined, { ref: false })]).then(() => {
      if (dialogue.isOrphaned && dialogue.peer.proxied?.get(dialogue.id) === dialogue) dialogue.abandon();
    });
  }

  /** Returns whether this node has the stored dialogue, which `anchor` has restored or has had all along. */
  #reanchor(anchor: Node, peerId: PeerId, id: string): boolean {
    const dialogue = this.#stored.get(nameOf(peerId, id));
    if (!dialogue || dialogue.isAbandoned) return false;
    if (dialogue.anchor === anchor && !dialogue.isOrphaned) return true;
    this.#dialogues.delete(keyOf(dialogue.anchor, peerId, id));
    this.#dialogues.set(keyOf(anchor, peerId, id), Object.assign(dialogue, { anchor, isOrphaned: false }));
    dialogue.changed();
    for (const request of dialogue.takeUnanswered()) dialogue.forward(request);
    return true;
  }

  #open(anchor: Node, peerId: PeerId, request: Request): void {
    const peer = this.#calleeOf(peerId);
    if (!peer) return anchor.tellAnchor(['returned', peerId, request]);
    if (hasDialogue(peer, request.DialogueID) || !peer.takesNewDialogues || !mayTake(peer, request))
      return anchor.tellAnchor(['lost', peerId, request.DialogueID]);
    this.#add(peerId, peer, anchor, initialSummary(request, 'out')).deliver(request);
  }

  /** A client also gets messages whose dialogue has ended, such as a BYE that has followed it from another node. */
  #deliver(anchor: Node, peerId: PeerId, dialogue: EdgeDialogue | undefined, message: Message): void {
    if (dialogue) return dialogue.deliver(message);
    const user = clientOf(this.#context.peers, peerId);
    if (user) user.send(message);
    else if (readPeerId(peerId).kind === 'client') anchor.tellAnchor(['returned', peerId, message]);
  }

  #takeClaim(anchor: Node, peerId: PeerId, claimed: DialogueSummary[]): void {
    const summaries = claimed.filter(({ bye }) => !this.#reanchor(anchor, peerId, bye.DialogueID));
    if (readPeerId(peerId).kind !== 'client') {
      for (const { bye } of summaries) anchor.tellAnchor(['vacated', peerId, bye.DialogueID]);
      return;
    }
    const user = clientOf(this.#context.peers, peerId);
    if (!user) return anchor.tellAnchor(['moved', peerId]);
    for (const summary of summaries) {
      const { DialogueID: id } = summary.bye;
      if (!hasDialogue(user, id)) this.#add(peerId, user, anchor, summary);
      else if (!this.#dialogues.has(keyOf(anchor, peerId, id))) anchor.tellAnchor(['lost', peerId, id]);
    }
    this.#claimed(peerId, anchor);
  }

  #endOrphans(from: Node, entry: Extract<ToEdge, ['orphans', ...unknown[]]>): void {
    const [, peerId, summaries, waiting] = entry;
    const user = this.#clientFor(entry);
    if (!user) return;
    const unknown = summaries.filter(({ bye }) => !hasDialogue(user, bye.DialogueID));
    for (const message of waiting) if (!hasDialogue(user, message.DialogueID)) user.send(message);
    for (const summary of unknown) {
      const dialogue = this.#add(peerId, user, from, summary);
      if (summary.isStored) this.#orphan(dialogue);
      else dialogue.abandon();
    }
  }

  /** Returns the entry's client. If the client has moved again, forwards the entry to the client's new node instead. */
  #clientFor(entry: ToEdge): JsipEndpoint | undefined {
    const user = clientOf(this.#context.peers, entry[1]);
    if (!user) void this.#members.nodeOf(readPeerId(entry[1]).id).then((node) => node?.tellEdge(entry));
    return user;
  }

  #calleeOf(peerId: PeerId): Callee | undefined {
    const { sip } = this.#context;
    const { kind, tenant, id } = readPeerId(peerId);
    if (kind !== 'sip') return clientOf(this.#context.peers, peerId);
    const endpoint = sip.registered(id) ?? sip.registered(`${tenant} ${id}`);
    return endpoint?.tenant.name === tenant ? endpoint : undefined;
  }

  #add(peerId: PeerId, peer: Peer, anchor: Node, summary: DialogueSummary): EdgeDialogue {
    const dialogue = new EdgeDialogue(this.#context, peerId, peer, anchor, summary, this.#forget);
    this.#dialogues.set(keyOf(anchor, peerId, dialogue.id), dialogue);
    if (summary.isStored) this.#noteStored(dialogue);
    return dialogue;
  }

  readonly #forget = ({ anchor, peerId, id }: EdgeDialogue): void => {
    this.#dialogues.delete(keyOf(anchor, peerId, id));
    this.#stored.delete(nameOf(peerId, id));
  };

  #resume(key: string): void {
    this.#pauses.get(key)?.();
    this.#pauses.delete(key);
  }
}
