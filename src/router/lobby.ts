import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner } from '../jsip/parties.ts';
import type { Destination } from '../jsip/stack.ts';

type Delivery = Parameters<Owner['deliver']>;

/** Holds a plugin's new dialogues for the moment in which no version can take them, as while state is handed on. */
export class Lobby implements Destination {
  readonly #waiting = new Map<Dialogue, Delivery[]>();
  #size = 0;

  /** The messages that wait. */
  get size(): number {
    return this.#size;
  }

  adopt(dialogue: Dialogue): Owner {
    const deliveries: Delivery[] = [];
    this.#waiting.set(dialogue, deliveries);
    return {
      deliver: (...delivery) => {
        deliveries.push(delivery);
        this.#size++;
      },
      // Cancelled or timed out before any plugin knew of it.
      ended: () => {
        this.#waiting.delete(dialogue);
        this.#size -= deliveries.length;
      },
    };
  }

  /** Passes all that waits to `destination`, in order; with none, it is refused. */
  empty(destination: Destination | undefined): void {
    for (const [dialogue, deliveries] of this.#waiting) {
      if (destination) {
        const owner = (dialogue.owner = destination.adopt(dialogue));
        for (const delivery of deliveries) owner.deliver(...delivery);
      } else {
        dialogue.release(503);
      }
    }
    this.#waiting.clear();
    this.#size = 0;
  }
}
