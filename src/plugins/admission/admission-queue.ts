import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Owner } from '../../dialogue/interfaces.ts';
import type { Destination } from '../../dialogue/stack.ts';

const LONGEST_KEPT_TEXT = 2048;

interface Waiting {
  since: number;
  deliveries: Parameters<Owner['deliver']>[];
}

/** New dialogues that no task has seen yet, in the order in which they came. */
export class AdmissionQueue implements Destination {
  readonly #waiting = new Map<Dialogue, Waiting>();
  #size = 0;

  get isEmpty(): boolean {
    return this.#waiting.size === 0;
  }

  /** The number of messages in the waiting dialogues. */
  get size(): number {
    return this.#size;
  }

  adopt(dialogue: Dialogue): Owner {
    const deliveries: Waiting['deliveries'] = [];
    this.#waiting.set(dialogue, { since: dialogue.context.clock.now(), deliveries });
    return {
      // A long text is not kept: only the parsed message counts against the tenant, and the text may be mostly spaces.
      deliver: (message, method, cseq, text) => {
        deliveries.push([message, method, cseq, text && text.length < LONGEST_KEPT_TEXT ? text : undefined]);
        this.#size++;
      },
      // The dialogue was cancelled or timed out before any plugin knew of it.
      ended: () => {
        this.#waiting.delete(dialogue);
        this.#size -= deliveries.length;
      },
    };
  }

  /** Passes dialogues on or refuses them, oldest first, until `decide` returns `undefined`. */
  pass(decide: (since: number) => Destination | Refusal | undefined): void {
    for (const [dialogue, { since, deliveries }] of this.#waiting) {
      const decision = decide(since);
      if (!decision) return;
      this.#waiting.delete(dialogue);
      this.#size -= deliveries.length;
      if ('adopt' in decision) {
        const owner = (dialogue.owner = decision.adopt(dialogue));
        for (const delivery of deliveries) owner.deliver(...delivery);
      } else {
        dialogue.turnAway(decision);
      }
    }
  }
}
