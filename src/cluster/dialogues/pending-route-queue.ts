import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../../sandbox/contract/protocol/message.ts';
import type { Peer, ProxiedDialogue, TenantRef } from '../../dialogue/interfaces.ts';
import { hasDialogue, type NodeForward, type Stack } from '../../dialogue/stack.ts';
import { weightOf } from '../../dialogue/weight.ts';
import { NODE_UNREACHABLE } from './edge.ts';

/** Queues the messages of new dialogues, in order, until it is known which node is to take them. */
export class PendingRouteQueue implements NodeForward {
  readonly #stack: Stack;
  readonly #waiting: { peer: Peer; tenant: TenantRef; standIn: ProxiedDialogue; request: Request; weight: number }[] =
    [];

  constructor(stack: Stack, assigned: Promise<boolean>) {
    this.#stack = stack;
    void assigned.then((isAssigned) => this.#conclude(isAssigned));
  }

  forwardToNode(peer: Peer, first: Request): void {
    const standIn: ProxiedDialogue = {
      id: first.DialogueID,
      hasPendingInvite: first.Type === 'INVITE',
      awaits: () => false,
      expire: () => undefined,
      changed: () => undefined,
      forward: (message) => this.#keep(peer, standIn, message),
      losePeer: () => {
        for (const each of this.#waiting)
          if (each.standIn === standIn) this.#stack.reject(peer, each.request, NODE_UNREACHABLE);
        peer.proxied?.delete(standIn.id);
        peer.closed?.(standIn);
      },
    };
    if (this.#keep(peer, standIn, first)) (peer.proxied ??= new ChurnMap()).set(standIn.id, standIn);
  }

  /** Returns whether the message was queued. A response is dropped, since no request has been sent to the peer yet. */
  #keep(peer: Peer, standIn: ProxiedDialogue, request: Message): boolean {
    const { tenant } = peer;
    const refusal = tenant.quota.requestRefusal();
    if (request.Type === 'RESPONSE') peer.dropped('stray', 'a response that matches no open request');
    else if (refusal) this.#stack.reject(peer, request, refusal);
    if (request.Type === 'RESPONSE' || refusal) return false;
    const weight = weightOf(request);
    tenant.quota.bytes += weight;
    this.#waiting.push({ peer, tenant, standIn, request, weight });
    return true;
  }

  #conclude(isAssigned: boolean): void {
    for (const { tenant, weight } of this.#waiting) tenant.quota.bytes -= weight;
    const live = this.#waiting.filter(({ peer, standIn }) => peer.proxied?.get(standIn.id) === standIn);
    for (const { peer, standIn } of live) peer.proxied?.delete(standIn.id);
    for (const { peer, request } of live) {
      if (isAssigned) this.#stack.receive(peer, request);
      else this.#stack.reject(peer, request, NODE_UNREACHABLE);
    }
    for (const { peer, standIn } of live) if (!hasDialogue(peer, standIn.id)) peer.closed?.(standIn);
  }
}
