import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message, Request } from '../../sandbox/contract/message.ts';
import type { Account, Diverted, Peer } from '../jsip/parties.ts';
import { hasDialogue, type Diversion, type Stack } from '../jsip/stack.ts';
import { weightOf } from '../jsip/weight.ts';
import { NODE_UNREACHABLE } from './edge.ts';

/** Keeps the messages of new dialogues, in order, until it is settled which node has their partition. */
export class Undecided implements Diversion {
  readonly #stack: Stack;
  readonly #waiting: { peer: Peer; tenant: Account; standIn: Diverted; request: Request; weight: number }[] = [];

  constructor(stack: Stack, settled: Promise<boolean>) {
    this.#stack = stack;
    void settled.then((isSettled) => this.#conclude(isSettled));
  }

  divert(peer: Peer, first: Request): void {
    const standIn: Diverted = {
      id: first.DialogueID,
      hasPendingInvite: first.Type === 'INVITE',
      awaits: () => false,
      expire: () => undefined,
      forward: (message) => this.#keep(peer, standIn, message),
      losePeer: () => {
        for (const each of this.#waiting)
          if (each.standIn === standIn) this.#stack.reject(peer, each.request, NODE_UNREACHABLE);
        peer.diverted?.delete(standIn.id);
        peer.closed?.(standIn);
      },
    };
    if (this.#keep(peer, standIn, first)) (peer.diverted ??= new ChurnMap()).set(standIn.id, standIn);
  }

  /** Returns whether there was room. A response can be to nothing yet. */
  #keep(peer: Peer, standIn: Diverted, request: Message): boolean {
    const { tenant } = peer;
    const refusal = tenant.requestRefusal();
    if (request.Type === 'RESPONSE') peer.dropped('stray', 'a response that matches no open request');
    else if (refusal) this.#stack.reject(peer, request, refusal);
    if (request.Type === 'RESPONSE' || refusal) return false;
    const weight = weightOf(request);
    tenant.bytes += weight;
    this.#waiting.push({ peer, tenant, standIn, request, weight });
    return true;
  }

  #conclude(isSettled: boolean): void {
    for (const { tenant, weight } of this.#waiting) tenant.bytes -= weight;
    const live = this.#waiting.filter(({ peer, standIn }) => peer.diverted?.get(standIn.id) === standIn);
    for (const { peer, standIn } of live) peer.diverted?.delete(standIn.id);
    for (const { peer, request } of live) {
      if (isSettled) this.#stack.receive(peer, request);
      else this.#stack.reject(peer, request, NODE_UNREACHABLE);
    }
    for (const { peer, standIn } of live) if (!hasDialogue(peer, standIn.id)) peer.closed?.(standIn);
  }
}
