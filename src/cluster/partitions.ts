import { hash } from 'node:crypto';
import type { Board } from './board.ts';
import type { ClusterContext } from './context.ts';
import type { Beat } from './entries.ts';
import type { Members } from './members.ts';
import type { Node } from './node.ts';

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
  readonly #board: Board;
  readonly #state: () => Beat['state'];
  readonly #settling = new Map<number, Promise<boolean>>();

  constructor(context: ClusterContext, members: Members, board: Board, state: () => Beat['state']) {
    this.#context = context;
    this.#members = members;
    this.#board = board;
    this.#state = state;
  }

  ownerOf(partition: number): Owner {
    const { text: id } = this.#board.get(PREFIX + String(partition));
    const node = id === undefined ? undefined : this.#members.get(id);
    const settling = this.#settling.get(partition);
    if (settling) return settling;
    if (id === this.#context.id) return 'here';
    if (node && node.beat.state !== 'draining') return node.isReachable ? node : 'unreachable';
    const isFree = id === undefined || node !== undefined || this.#members.isGone(id);
    return isFree && !this.#board.trouble ? this.#settle(partition) : 'unreachable';
  }

  /** The keys of those that have been given out, by node id. */
  byOwner(): Map<string | undefined, string[]> {
    return Map.groupBy(this.#board.keys(PREFIX), (key) => this.#board.get(key).text);
  }

  /** So that nobody has to wait to be sure that this node has gone. */
  async giveUp(): Promise<void> {
    const own = this.byOwner().get(this.#context.id) ?? [];
    await Promise.allSettled(own.map((key) => this.#board.remove(key, this.#board.get(key).revision)));
  }

  #settle(partition: number): Owner {
    const key = PREFIX + String(partition);
    const others = this.#members.serving.map(({ id }) => id);
    const isWilling = this.#state() === 'up' || (this.#state() === 'starting' && others.length === 0);
    const lot = (id: string): string => hash('sha1', `${id} ${partition}`);
    const [winner] = [...others, ...(isWilling ? [this.#context.id] : [])].sort((a, b) => (lot(a) < lot(b) ? -1 : 1));
    if (winner === undefined) return 'unreachable';
    const settling = this.#board
      .write(key, winner, this.#board.get(key).revision)
      .then(
        () => true,
        () => false,
      )
      .finally(() => this.#settling.delete(partition));
    this.#settling.set(partition, settling);
    return settling;
  }
}
