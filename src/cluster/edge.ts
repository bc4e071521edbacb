import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Callee, Peer } from '../jsip/parties.ts';
import { hasDialogue, type Diversion } from '../jsip/stack.ts';
import { CloseCode } from '../transport/connection.ts';
import { REPLACED, type Remote } from '../transport/remote.ts';
import type { ClusterContext } from './context.ts';
import { clientOf, clientWho, fixedWho, readWho, type Standing, type ToEdge, type Who } from './entries.ts';
import type { Members } from './members.ts';
import type { Node } from './node.ts';
import { Passage, standingAt } from './passage.ts';

export const NODE_UNREACHABLE: Refusal = {
  code: 503,
  reason: 'The node that is to take it cannot be reached',
  retryAfter: 1,
};

const keyOf = (anchor: Node, who: Who, id = ''): string => `${anchor.id} ${who}\n${id}`;

/** This node's peers in dialogues that other nodes keep. */
export class Edge {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #claimed: (who: Who, anchor: Node) => void;
  readonly #passages = new ChurnMap<string, Passage>();
  /** What ends each pause that an anchor has asked for. */
  readonly #pauses = new Map<string, () => void>();

  constructor(context: ClusterContext, members: Members, claimed: (who: Who, anchor: Node) => void) {
    this.#context = context;
    this.#members = members;
    this.#claimed = claimed;
  }

  get size(): number {
    return this.#passages.size;
  }

  /** For a new dialogue that is that node's to take. */
  diversionTo(anchor: Node): Diversion {
    const { stack, peers } = this.#context;
    return {
      divert: (peer, request) => {
        if (!anchor.takesMoreOf(peer.tenant)) return stack.reject(peer, request, NODE_UNREACHABLE);
        const who = peers.user(peer.id) === peer ? clientWho(peer.id) : fixedWho(peer);
        this.#add(who, peer, anchor, standingAt(request, 'in')).forward(request);
      },
    };
  }

  take(anchor: Node, entry: ToEdge): void {
    const [kind, who] = entry;
    const find = (id: string): Passage | undefined => this.#passages.get(keyOf(anchor, who, id));
    switch (kind) {
      case 'open':
        return this.#open(anchor, who, entry[2]);
      case 'down':
        return this.#deliver(anchor, who, find(entry[2].DialogueID), entry[2]);
      case 'withdraw':
        return find(entry[2])?.withdraw(entry[3]);
      case 'closed':
        return find(entry[2])?.closed();
      case 'refused':
        return find(entry[2])?.abandon();
      case 'pause':
        return find(entry[2])?.peer.pause(new Promise((resume) => this.#pauses.set(keyOf(anchor, who), resume)));
      case 'resume':
        return this.#resume(keyOf(anchor, who));
      case 'claim':
        return this.#takeClaim(anchor, who, entry[2]);
      case 'unread':
        return this.#clientFor(entry)?.inherit(entry[2]);
      case 'orphans':
        return this.#endOrphans(anchor, entry);
    }
  }

  /**
   * The client has connected to `next`. Each of its anchors is told, and gets back what has waited here. Returns the
   * rest of that.
   */
  handOver(user: Remote, next: Node): Message[] {
    const who = clientWho(user.id);
    const passages = [...(user.diverted?.values() ?? [])].filter((each) => each instanceof Passage);
    const live = passages.filter(({ isAbandoned }) => !isAbandoned);
    user.disconnect(CloseCode.replaced, REPLACED);
    for (const passage of passages) passage.drop();
    // Those that have no node yet are refused, and the refusal follows the client.
    for (const undecided of [...(user.diverted?.values() ?? [])]) undecided.losePeer();
    const { waiting, unread } = user.giveWay();
    const byDialogue = new Map(live.map(({ id, anchor }) => [id, anchor]));
    const byAnchor = Map.groupBy(waiting, ({ DialogueID }) => byDialogue.get(DialogueID));
    if (unread.length > 0) next.tellEdge(['unread', who, unread], user.tenant);
    for (const [anchor, own] of Map.groupBy(live, ({ anchor }) => anchor)) {
      const messages = byAnchor.get(anchor) ?? [];
      const standings = own.map(({ standing }) => standing);
      anchor.tellAnchor(['moved', who, next.id]);
      for (const message of messages) anchor.tellAnchor(['returned', who, message], user.tenant);
      // If the anchor has died and has not been missed yet, nobody else knows of these.
      void anchor
        .ask(['echo'])
        .then((answer) => answer ?? next.tellEdge(['orphans', who, standings, messages], user.tenant));
    }
    return byAnchor.get(undefined) ?? [];
  }

  /** Ends every dialogue that the node kept. */
  abandon(anchor: Node): void {
    for (const key of this.#pauses.keys()) if (key.startsWith(anchor.id)) this.#resume(key);
    for (const passage of [...this.#passages.values()]) if (passage.anchor === anchor) passage.abandon();
  }

  /** As this node stops. Its clients keep their calls, if they connect to another. */
  close(): void {
    for (const passage of [...this.#passages.values()]) {
      if (readWho(passage.who).kind !== 'client') passage.abandon();
      passage.drop();
    }
  }

  #open(anchor: Node, who: Who, request: Request): void {
    const peer = this.#calleeOf(who);
    if (!peer) return anchor.tellAnchor(['returned', who, request]);
    if (hasDialogue(peer, request.DialogueID) || !peer.takesNewDialogues)
      return anchor.tellAnchor(['lost', who, request.DialogueID]);
    this.#add(who, peer, anchor, standingAt(request, 'out')).deliver(request);
  }

  /** A client gets even what belongs to no dialogue any more, such as a BYE that has followed it from another node. */
  #deliver(anchor: Node, who: Who, passage: Passage | undefined, message: Message): void {
    if (passage) return passage.deliver(message);
    const user = clientOf(this.#context.peers, who);
    if (user) user.send(message);
    else if (readWho(who).kind === 'client') anchor.tellAnchor(['returned', who, message]);
  }

  #takeClaim(anchor: Node, who: Who, standings: Standing[]): void {
    const user = clientOf(this.#context.peers, who);
    if (!user) return anchor.tellAnchor(['moved', who]);
    for (const standing of standings) {
      const { DialogueID: id } = standing.bye;
      if (!hasDialogue(user, id)) this.#add(who, user, anchor, standing);
      else if (!this.#passages.has(keyOf(anchor, who, id))) anchor.tellAnchor(['lost', who, id]);
    }
    this.#claimed(who, anchor);
  }

  #endOrphans(from: Node, entry: Extract<ToEdge, ['orphans', ...unknown[]]>): void {
    const [, who, standings, waiting] = entry;
    const user = this.#clientFor(entry);
    if (!user) return;
    const unknown = standings.filter(({ bye }) => !hasDialogue(user, bye.DialogueID));
    for (const message of waiting) if (!hasDialogue(user, message.DialogueID)) user.send(message);
    for (const standing of unknown) this.#add(who, user, from, standing).abandon();
  }

  /** If it has moved on again, the entry goes after it. */
  #clientFor(entry: ToEdge): Remote | undefined {
    const user = clientOf(this.#context.peers, entry[1]);
    if (!user) void this.#members.nodeOf(readWho(entry[1]).id).then((node) => node?.tellEdge(entry));
    return user;
  }

  #calleeOf(who: Who): Callee | undefined {
    const { sip } = this.#context;
    const { kind, tenant, id } = readWho(who);
    if (kind !== 'sip') return clientOf(this.#context.peers, who);
    const party = sip.registered(id) ?? sip.registered(`${tenant} ${id}`);
    return party?.tenant.name === tenant ? party : undefined;
  }

  #add(who: Who, peer: Peer, anchor: Node, standing: Standing): Passage {
    const passage = new Passage(this.#context, who, peer, anchor, standing, this.#forget);
    this.#passages.set(keyOf(anchor, who, passage.id), passage);
    return passage;
  }

  readonly #forget = ({ anchor, who, id }: Passage): void => this.#passages.delete(keyOf(anchor, who, id));

  #resume(key: string): void {
    this.#pauses.get(key)?.();
    this.#pauses.delete(key);
  }
}
