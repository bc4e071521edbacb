import { startsDialogue, type Message } from '../../../sandbox/contract/protocol/message.ts';
import { MessageQueue } from '../../dialogue/message-queue.ts';

/** Whether it would begin a dialogue for the peer that has ended here. */
export const isObsolete = (message: Message, dialogues: { has(id: string): boolean }): boolean =>
  startsDialogue(message.Type) && !dialogues.has(message.DialogueID);

/** What an anchor keeps for a client while it does not know a node to send it to. */
export class HandoverBuffer {
  /** What its last edge has given back, which is older than all that has been sent since. */
  readonly returned: Message[] = [];
  readonly later = new MessageQueue();
  /** The dialogues that have ended meanwhile. */
  readonly closed: string[] = [];

  take(dialogues: { has(id: string): boolean }): Message[] {
    return [...this.returned.splice(0), ...this.later.take()].filter((message) => !isObsolete(message, dialogues));
  }
}
