import type { Message } from '../../sandbox/contract/message.ts';
import { weightOf } from '../jsip/weight.ts';

/** The messages that wait, in order, for a peer to connect again. */
export class AwayQueue {
  bytes = 0;
  readonly #weights = new Map<Message, number>();

  get size(): number {
    return this.#weights.size;
  }

  add(message: Message): void {
    const weight = weightOf(message);
    this.#weights.set(message, weight);
    this.bytes += weight;
  }

  /** Returns whether it was there. */
  remove(message: Message): boolean {
    this.bytes -= this.#weights.get(message) ?? 0;
    return this.#weights.delete(message);
  }

  take(): Message[] {
    const messages = [...this.#weights.keys()];
    this.#weights.clear();
    this.bytes = 0;
    return messages;
  }
}
