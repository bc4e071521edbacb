import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../sandbox/contract/message.ts';
import type { Refusal } from '../../sandbox/contract/status.ts';
import type { Callee, Peer } from '../jsip/parties.ts';
import { hasDialogue, type Diversion } from '../jsip/stack.ts';
import { Remote } from '../transport/remote.ts';
import type { ClusterContext } from './context.ts';
import { clientWho, fixedWho, readWho, type Standing, type ToEdge, type Who } from './entries.ts';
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
  readonly #claimed: (who: Who, anchor: Node) => void;
  readonly #passages = new ChurnMap<string, Passage>();
  /** What ends each pause that an anchor has asked for. */
  readonly #pauses = new Map<string, () => void>();

  constructor(context: ClusterContext, claimed: (who: Who, anchor: Node) => void) {
    this.#context = context;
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
        for (const standing of entry[2]) this.#resumeDialogue(anchor, who, standing);
        return this.#claimed(who, anchor);
    }
  }

  /**
   * The client has connected to `next`. Each of its anchors is told, and gets back what has waited here. Returns the
   * rest of that.
   */
  handOver(user: Remote, next: Node, waiting: Message[]): Message[] {
    const who = clientWho(user.id);
    const passages = [...(user.diverted?.values() ?? [])].filter((each) => each instanceof Passage);
    const anchors = new Map(passages.flatMap(({ id, anchor, isAbandoned }) => (isAbandoned ? [] : [[id, anchor]])));
    for (const anchor of new Set(anchors.values())) anchor.tellAnchor(['moved', who, next.id]);
    for (const message of waiting) anchors.get(message.DialogueID)?.tellAnchor(['returned', who, message], user.tenant);
    for (const passage of passages) passage.drop();
    return waiting.filter(({ DialogueID }) => !anchors.has(DialogueID));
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
    const peer = this.#calleeOf(who);
    if (peer instanceof Remote) peer.send(message);
    else if (!peer) anchor.tellAnchor(['returned', who, message]);
  }

  #resumeDialogue(anchor: Node, who: Who, standing: Standing): void {
    const { DialogueID: id } = standing.bye;
    const user = this.#calleeOf(who);
    if (!user || this.#passages.has(keyOf(anchor, who, id))) return;
    if (hasDialogue(user, id)) anchor.tellAnchor(['lost', who, id]);
    else this.#add(who, user, anchor, standing);
  }

  #calleeOf(who: Who): Callee | undefined {
    const { peers, sip } = this.#context;
    const { kind, tenant, id } = readWho(who);
    if (kind === 'client') return peers.user(id);
    const party = kind === 'sip' ? (sip.registered(id) ?? sip.registered(`${tenant} ${id}`)) : undefined;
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
