import type { Message } from '../../sandbox/contract/protocol/message.ts';
import { weightOf } from './weight.ts';

/** Messages that wait, in order, until their peer can be reached. The holder sets the limits. */
export class MessageQueue {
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

  /** Returns whether the message was in the queue. */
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
