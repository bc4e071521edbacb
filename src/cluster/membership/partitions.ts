import { hash } from 'node:crypto';
import type { ClusterContext } from '../context.ts';
import type { ClusterKv } from './cluster-kv.ts';
import type { Members } from './members.ts';
import type { Node } from './node.ts';
import type { Heartbeat } from './protocol.ts';

const PREFIX = 'partition.';

/** A promise stands for an owner that is being settled, and resolves to whether one has been. */
export type Owner = Node | 'here' | 'unreachable' | Promise<boolean>;

/**
 * Which node has each partition. One is given out when it is first needed, and stays with its node until that drains or
 * is lost. The board decides between nodes that would give it out at once.
 */
export class Partitions {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #kv: ClusterKv;
  readonly #state: () => Heartbeat['state'];
  readonly #settling = new Map<number, Promise<boolean>>();

  constructor(context: ClusterContext, members: Members, kv: ClusterKv, state: () => Heartbeat['state']) {
    this.#context = context;
    this.#members = members;
    this.#kv = kv;
    this.#state = state;
  }

  ownerOf(partition: number): Owner {
    const { text: id } = this.#kv.get(PREFIX + String(partition));
    const node = id === undefined ? undefined : this.#members.get(id);
    const settling = this.#settling.get(partition);
    if (settling) return settling;
    if (id === this.#context.id) return 'here';
    if (node && node.heartbeat.state !== 'draining') return node.isReachable ? node : 'unreachable';
    const isFree = id === undefined || node !== undefined || this.#members.isGone(id);
    return isFree && !this.#kv.trouble ? this.#settle(partition) : 'unreachable';
  }

  /** The keys of those that have been given out, by node id. */
  byOwner(): Map<string | undefined, string[]> {
    return Map.groupBy(this.#kv.keys(PREFIX), (key) => this.#kv.get(key).text);
  }

  /** So that nobody has to wait to be sure that this node has gone. */
  async giveUp(): Promise<void> {
    const own = this.byOwner().get(this.#context.id) ?? [];
    await Promise.allSettled(own.map((key) => this.#kv.remove(key, this.#kv.get(key).revision)));
  }

  #settle(partition: number): Owner {
    const key = PREFIX + String(partition);
    const others = this.#members.serving.map(({ id }) => id);
    const isWilling = this.#state() === 'up' || (this.#state() === 'starting' && others.length === 0);
    const lot = (id: string): string => hash('sha1', `${id} ${partition}`);
    const [winner] = [...others, ...(isWilling ? [this.#context.id] : [])].sort((a, b) => (lot(a) < lot(b) ? -1 : 1));
    if (winner === undefined) return 'unreachable';
    const settling = this.#kv
      .write(key, winner, this.#kv.get(key).revision)
      .then(
        () => true,
        () => false,
      )
      .finally(() => this.#settling.delete(partition));
    this.#settling.set(partition, settling);
    return settling;
  }
}
