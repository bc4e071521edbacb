import { hash } from 'node:crypto';
import type { ClusterContext } from '../context.ts';
import type { ClusterKv } from './cluster-kv.ts';
import type { Members } from './members.ts';
import type { Node } from './node.ts';
import type { Heartbeat } from './protocol.ts';

const PREFIX = 'partition.';

/** A promise means that the owner is being assigned. It resolves to whether the partition now has an owner. */
export type Owner = Node | 'here' | 'unreachable' | Promise<boolean>;

/**
 * Which node owns each partition. A partition is assigned when first needed, and stays with its node until that node
 * drains or is lost. If several nodes assign a partition at once, the first write to the KV bucket wins.
 */
export class Partitions {
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #kv: ClusterKv;
  readonly #state: () => Heartbeat['state'];
  readonly #assignments = new Map<number, Promise<boolean>>();

  constructor(context: ClusterContext, members: Members, kv: ClusterKv, state: () => Heartbeat['state']) {
    this.#context = context;
    this.#members = members;
    this.#kv = kv;
    this.#state = state;
  }

  ownerOf(partition: number): Owner {
    const { text: id } = this.#kv.get(PREFIX + String(partition));
    const node = id === undefined ? undefined : this.#members.get(id);
    const assignment = this.#assignments.get(partition);
    if (assignment) return assignment;
    if (id === this.#context.id) return 'here';
    if (node && node.heartbeat.state !== 'draining') return node.isReachable ? node : 'unreachable';
    const isFree = id === undefined || node !== undefined || this.#members.isGone(id);
    return isFree && !this.#kv.trouble ? this.#assign(partition) : 'unreachable';
  }

  /** The keys of the assigned partitions, by node id. */
  byOwner(): Map<string | undefined, string[]> {
    return Map.groupBy(this.#kv.keys(PREFIX), (key) => this.#kv.get(key).text);
  }

  /** Frees this node's partitions, so that other nodes need not wait for `failTime` to take them over. */
  async giveUp(): Promise<void> {
    const own = this.byOwner().get(this.#context.id) ?? [];
    await Promise.allSettled(own.map((key) => this.#kv.remove(key, this.#kv.get(key).revision)));
  }

  #assign(partition: number): Owner {
    const key = PREFIX + String(partition);
    const others = this.#members.serving.map(({ id }) => id);
    const isWilling = this.#state() === 'up' || (this.#state() === 'starting' && others.length === 0);
    const rank = (id: string): string => hash('sha1', `${id} ${partition}`);
    const [winner] = [...others, ...(isWilling ? [this.#context.id] : [])].sort((a, b) => (rank(a) < rank(b) ? -1 : 1));
    if (winner === undefined) return 'unreachable';
    const assignment = this.#kv
      .write(key, winner, this.#kv.get(key).revision)
      .then(
        () => true,
        () => false,
      )
      .finally(() => this.#assignments.delete(partition));
    this.#assignments.set(partition, assignment);
    return assignment;
  }
}
