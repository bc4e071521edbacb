/**
 * When a contact registers again from another place, such as a new NAT port or a new connection, its dialogues and open
 * transactions go with it.
 */
import { readSipUri } from '../../../../sandbox/contract/protocol/sip-syntax.ts';
import type { Timer } from '../../../base/clock.ts';
import type { Binding } from '../registrar/binding.ts';
import type { Bytes } from '../syntax/message.ts';
import type { Movable, Mover } from '../transaction/movable.ts';
import { placeOf, type Flow, type Hop } from '../transport/flow.ts';
import type { SipDialogue } from './dialogue.ts';
import type { SipEndpoint } from './sip-endpoint.ts';

/** A phone's `Contact` in a call has other parameters than the one that it has registered. */
export function isSameContact(a: Bytes, b: Bytes): boolean {
  const [first, second] = [readSipUri(a), readSipUri(b)];
  return first !== undefined && first.user === second?.user && first.host === second.host && first.port === second.port;
}

export class Move {
  readonly hop: Hop;
  readonly #from: Binding;
  readonly #to: Binding;
  /** Whether another contact of the user is at the old place too, as behind one proxy. */
  readonly #isShared: boolean;

  constructor(from: Binding, to: Binding, others: Binding[]) {
    this.hop = to.hop;
    this.#from = from;
    this.#to = to;
    this.#isShared = others.some((other) => other !== from && placeOf(other.hop) === placeOf(from.hop));
  }

  isFrom(hop: Hop): boolean {
    return !this.#isShared && placeOf(hop) === placeOf(this.#from.hop);
  }

  concerns({ hop, target }: SipDialogue): boolean {
    const isLeft = placeOf(hop) === placeOf(this.#from.hop) || (hop.flow?.isOpen === false && !hop.address);
    return this.isFrom(hop) || (isLeft && isSameContact(target, this.#from.uri));
  }

  targetFor(target: Bytes): Bytes {
    return isSameContact(target, this.#from.uri) && !isSameContact(target, this.#to.uri) ? this.#to.uri : target;
  }
}

export class Roaming implements Mover {
  readonly #endpoint: SipEndpoint;
  readonly #transactions = new Set<Movable>();
  /** The bindings that have ended during a dialogue, each for the reconnect grace. */
  readonly #departed = new Map<Binding, Timer>();

  constructor(endpoint: SipEndpoint) {
    this.#endpoint = endpoint;
  }

  get expectsAnyone(): boolean {
    return this.#departed.size > 0;
  }

  get departed(): Binding[] {
    return [...this.#departed.keys()];
  }

  track(transaction: Movable): boolean {
    const mayMove = this.#endpoint.bindings.length > 0 || this.expectsAnyone;
    if (mayMove) this.#transactions.add(transaction);
    return mayMove;
  }

  forget(transaction: Movable): void {
    this.#transactions.delete(transaction);
  }

  awaited(flow: Flow | undefined): Flow | undefined {
    const isItsOnlyWay = ({ hop }: Binding): boolean => !hop.address && placeOf(hop) === placeOf({ flow });
    return flow?.isOpen === false && [...this.#endpoint.bindings, ...this.departed].some(isItsOnlyWay)
      ? flow
      : undefined;
  }

  /** Call when a binding has ended, and no other has taken its place. */
  depart(binding: Binding): void {
    const endpoint = this.#endpoint;
    const { clock, config } = endpoint.context;
    if (endpoint.agents.size === 0 || this.#departed.size >= endpoint.tenant.settings.clients.contacts) return;
    const timer = clock.after(config.current.jsip.reconnectGrace, () => {
      this.#departed.delete(binding);
      endpoint.settle();
    });
    this.#departed.set(binding, timer);
  }

  /** Call when `to` has been registered in the place of `from`. */
  move(from: Binding, to: Binding): void {
    this.#departed.get(from)?.cancel();
    this.#departed.delete(from);
    if (placeOf(from.hop) === placeOf(to.hop)) return;
    const move = new Move(from, to, this.#endpoint.bindings);
    for (const agent of this.#endpoint.agents.values()) agent.follow(move);
    for (const transaction of [...this.#transactions]) if (move.isFrom(transaction.hop)) transaction.move(move.hop);
  }
}
