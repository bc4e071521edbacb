import type { DropReason } from '../../metrics/stats.ts';
import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import type { Message } from '../../sandbox/contract/protocol/message.ts';
import type { Dialogue } from './dialogue.ts';
import {
  isSipParty,
  type Peer,
  type PeerSnapshot,
  type Principal,
  type ProxiedDialogue,
  type TenantRef,
} from './interfaces.ts';
import type { Stack } from './stack.ts';

export interface LoopbackState {
  /** The other end's name. */
  other: string;
  loopbacks: number;
  /** For this end, and for the other. */
  standsForJsip: [boolean, boolean];
  /** The node that has the other end's dialogue, if that is not this node. */
  anchor: string | undefined;
}

/**
 * One end of a dialogue that the host has with itself. What the stack sends to one end comes back in from the other. So a
 * call that the host makes on a user's behalf is routed, limited and charged as if that user had made it.
 */
export class Loopback implements Peer {
  readonly id: string;
  readonly tenant: TenantRef;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  proxied: ChurnMap<string, ProxiedDialogue> | undefined;
  /** How many loopbacks the call has passed through, with this one. */
  readonly loopbacks: number;
  /** It needs no session timer, and has SIP's longer time-outs, since SIP may be behind it. */
  readonly speaksSip = true;
  standsForJsip = false;
  readonly #stack: Stack;
  other: Loopback = this;

  /** Returns the end to send to, which has the name `callee`. The other end is the `caller`. */
  static to(callee: string, caller: Principal, stack: Stack): Loopback {
    const loopbacks = (caller.loopbacks ?? 0) + 1;
    const near = new Loopback(callee, caller.tenant, loopbacks, stack);
    near.other = new Loopback(caller.id, caller.tenant, loopbacks, stack);
    near.other.other = near;
    near.other.standsForJsip = !isSipParty(caller);
    return near;
  }

  /** Makes both ends again, and returns the one that the snapshot is of. */
  static restore({ id, state }: PeerSnapshot, tenant: TenantRef, stack: Stack): Loopback {
    const { other, loopbacks, standsForJsip } = state as LoopbackState;
    const near = Loopback.to(id, { id: other, tenant, loopbacks: loopbacks - 1 }, stack);
    [near.standsForJsip, near.other.standsForJsip] = standsForJsip;
    return near;
  }

  private constructor(id: string, tenant: TenantRef, loopbacks: number, stack: Stack) {
    this.id = id;
    this.tenant = tenant;
    this.loopbacks = loopbacks;
    this.#stack = stack;
  }

  /** The stack must not be called back while it sends. */
  send(message: Message): void {
    const copy = { ...message };
    queueMicrotask(() => this.#stack.receive(this.other, copy));
  }

  snapshot(id: string): PeerSnapshot {
    const { other, loopbacks } = this;
    const state: LoopbackState = {
      other: other.id,
      loopbacks,
      standsForJsip: [this.standsForJsip, other.standsForJsip],
      anchor: other.proxied?.get(id)?.anchorId,
    };
    return { kind: 'loopback', id: this.id, tenant: this.tenant.name, state };
  }

  // Nothing waits in a loopback, so there is nothing to take back or to pause.
  withdraw(): undefined {
    return undefined;
  }

  pause(): undefined {
    return undefined;
  }

  dropped(reason: DropReason): void {
    this.#stack.dropped(reason);
  }
}
