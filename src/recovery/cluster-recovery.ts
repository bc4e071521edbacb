import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Peer } from '../dialogue/interfaces.ts';
import type { Loopback } from '../dialogue/loopback.ts';
import type { DialogueSnapshot } from '../dialogue/snapshot.ts';
import type { Lease } from './store/database.ts';

/** What recovery needs from the other nodes of a cluster. */
export interface ClusterRecovery {
  readonly node: string;
  readonly name: string;
  readonly failTime: number;
  readonly isConnected: boolean;
  /**
   * - `up`: the lease's node is running.
   * - `silent`: it has not been heard, and may yet be.
   * - `gone`: it is lost, or has left.
   * - `predecessor`: it was an earlier run of this node.
   */
  stateOf(lease: Lease): Promise<'up' | 'silent' | 'gone' | 'predecessor'>;
  /** Whether this node is the first in line for the set, is in line at all, or takes no more work. */
  rankFor(set: string): 'first' | 'later' | 'none';
  /** Makes the store abandon its set if this node has just woken from a pause in which it may have been taken over. */
  checkForPause(): void;
  /** Another node has this node's snapshots, or may have. */
  abandoned(): void;
  /** Restores a dialogue whose peer is at a live edge. `make` makes the dialogue. Returns `undefined` for any other. */
  restoreDialogue(snapshot: DialogueSnapshot, make: (peer: Peer) => Dialogue): Dialogue | undefined;
  /** The other end of a restored loopback has its dialogue at the node `anchor`. */
  rejoin(end: Loopback, dialogue: Dialogue, anchor: string): void;
}
