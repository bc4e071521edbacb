import type { Request } from '../../../sandbox/contract/protocol/message.ts';
import { portableReplaces } from '../../calls/dialogue-finder.ts';
import type { Peer } from '../../dialogue/interfaces.ts';
import type { NodeForward } from '../../dialogue/stack.ts';
import type { ClusterContext } from '../context.ts';
import { EdgeDialogue } from '../dialogues/edge-dialogue.ts';
import type { Edge } from '../dialogues/edge.ts';
import { PendingRouteQueue } from '../dialogues/pending-route-queue.ts';
import type { Members } from '../membership/members.ts';
import type { DialogueLocation } from '../membership/protocol.ts';
import { SEARCH_MS } from '../membership/subjects.ts';

/** Finds the node that keeps the dialogue which an INVITE's `Replaces` names. */
export class ReplacesLocator {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #edge: Edge;
  /** The INVITEs that the nodes have been asked about, each with the id of the node that was found. */
  readonly #located = new WeakMap<Request, string | undefined>();

  constructor(context: ClusterContext, members: Members, edge: Edge) {
    this.#context = context;
    this.#members = members;
    this.#edge = edge;
  }

  route(sender: Peer, invite: Request): NodeForward | undefined {
    if (!this.#located.has(invite)) return new PendingRouteQueue(this.#context.stack, this.#ask(sender, invite));
    const node = this.#members.get(this.#located.get(invite) ?? '');
    return node && this.#edge.forwardTo(node);
  }

  /** What this node knows. The edge of a SIP peer knows the tags, and which node is the anchor. */
  answer(name: string, replaces: string, sender: string): DialogueLocation | null {
    const { tenants, finder, id } = this.#context;
    const tenant = tenants.get(name);
    const found = tenant && finder.find(tenant, replaces, sender);
    if (!found) return null;
    const { peer, dialogue } = found;
    const node = dialogue instanceof EdgeDialogue ? dialogue.anchor.id : id;
    return { node, replaces: portableReplaces(peer, dialogue.id) + (/;\s*early-only/i.exec(replaces)?.[0] ?? '') };
  }

  async #ask({ tenant, id }: Peer, invite: Request): Promise<boolean> {
    const question = [tenant.name, String(invite.Replaces), id] as const;
    const own = this.answer(...question);
    const signal = AbortSignal.timeout(SEARCH_MS);
    const others = own ? [] : this.#members.all.filter(({ isReachable }) => isReachable);
    const answers = await Promise.all(others.map((node) => node.ask(['replaces', ...question], signal, tenant)));
    // A node of an earlier release answers `true`.
    const found =
      own ?? (answers.find((answer) => typeof answer === 'object' && answer) as DialogueLocation | undefined);
    this.#located.set(invite, found?.node);
    if (found) invite.Replaces = found.replaces;
    return true;
  }
}
