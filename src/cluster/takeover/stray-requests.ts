import { isFirstRequest, type Request } from '../../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../../sandbox/contract/protocol/status.ts';
import type { Peer, TenantRef } from '../../dialogue/interfaces.ts';
import { weightOf } from '../../dialogue/weight.ts';
import { JsipEndpoint } from '../../endpoints/jsip/jsip-endpoint.ts';
import type { ClusterContext } from '../context.ts';
import type { Clients } from '../location/clients.ts';
import type { Members } from '../membership/members.ts';

/** A client that has been here for longer than `failTime` and this has been given all of its restored dialogues. */
const TAKEOVER_MS = 20_000;

interface Held {
  peer: Peer;
  tenant: TenantRef;
  request: Request;
  weight: number;
}

/**
 * A client whose node has died is back at another node long before its calls are taken over. Its requests in those calls
 * wait here, until each node has shown that it is alive or has been taken over.
 */
export class StrayRequests {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #clients: Clients;
  /** The requests that came after the present look had begun. */
  #next: Held[] = [];
  /** How many requests wait in each dialogue. */
  readonly #dialogues = new Map<string, number>();
  #isLooking = false;
  #released: Request | undefined;

  constructor(context: ClusterContext, members: Members, clients: Clients) {
    this.#context = context;
    this.#members = members;
    this.#clients = clients;
  }

  hold(peer: Peer, request: Request): boolean {
    const { tenant } = peer;
    const isBehindAnother = this.#dialogues.size > 0 && this.#dialogues.has(keyOf(peer, request));
    if (request === this.#released || !(isBehindAnother || this.#mayBeOfLostNode(peer, request))) return false;
    const refusal = tenant.quota.requestRefusal();
    if (refusal) return (this.#context.stack.reject(peer, request, refusal), true);
    const weight = weightOf(request);
    tenant.quota.bytes += weight;
    this.#count(keyOf(peer, request), 1);
    this.#next.push({ peer, tenant, request, weight });
    if (!this.#isLooking) void this.#look();
    return true;
  }

  /**
   * JSIP does not mark a re-INVITE. It is taken for one if it has a `CSeq` above 1, or if a node has chosen its
   * `DialogueID`.
   */
  #mayBeOfLostNode(peer: Peer, request: Request): boolean {
    const { recovery, bus, settings } = this.#context;
    const { Type: method, CSeq, DialogueID: id } = request;
    if (method === 'ACK' || method === 'CANCEL' || (isFirstRequest(request) && method !== 'INVITE')) return false;
    if (!(peer instanceof JsipEndpoint))
      return method !== 'INVITE' && !recovery.isSettled && (peer.isRemote === true || peer.loopbacks !== undefined);
    if (!recovery.isOn || !bus.isUp || this.#clients.ageOf(peer) > settings().failTime + TAKEOVER_MS) return false;
    return method !== 'INVITE' || CSeq > 1 || this.#members.all.some((node) => id.startsWith(node.id));
  }

  async #look(): Promise<void> {
    const { recovery, stack, peers } = this.#context;
    let followsTakeover = false;
    this.#isLooking = true;
    while (this.#next.length > 0) {
      const held = this.#next;
      this.#next = [];
      await Promise.all(this.#members.all.map((node) => node.ask(['echo'])));
      followsTakeover ||= !recovery.isSettled;
      await recovery.settled();
      for (const { peer, tenant, request, weight } of held) {
        tenant.quota.bytes -= weight;
        this.#count(keyOf(peer, request), -1);
        if (peer instanceof JsipEndpoint && peers.user(peer.id) !== peer) continue;
        const proxied = peer.proxied?.get(request.DialogueID);
        this.#released = request;
        if (proxied) proxied.forward(request);
        else if (followsTakeover && isLateBye(peer, request)) peer.send(responseTo(request, 200));
        else stack.dispatch(peer, request);
      }
    }
    this.#released = undefined;
    this.#isLooking = false;
  }

  #count(key: string, change: number): void {
    const count = (this.#dialogues.get(key) ?? 0) + change;
    if (count === 0) this.#dialogues.delete(key);
    else this.#dialogues.set(key, count);
  }
}

const keyOf = ({ id }: Peer, { DialogueID }: Request): string => `${id}\n${DialogueID}`;

/** The heir has asked the party, has heard that it has left, and has ended the call before this BYE could. */
const isLateBye = (peer: Peer, { Type, DialogueID }: Request): boolean =>
  Type === 'BYE' && !peer.dialogues.has(DialogueID);
