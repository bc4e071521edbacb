import { startsDialogue, type Message } from '../../../sandbox/contract/protocol/message.ts';
import { MessageQueue } from '../../dialogue/message-queue.ts';

/** Whether the peer would take the message as the start of a dialogue, although that dialogue has ended here. */
export const isObsolete = (message: Message, dialogues: { has(id: string): boolean }): boolean =>
  startsDialogue(message.Type) && !dialogues.has(message.DialogueID);

/** The messages that an anchor keeps for a client while it does not know the client's node. */
export class HandoverBuffer {
  /** The messages that the client's previous edge has returned. They are older than all messages in `later`. */
  readonly returned: Message[] = [];
  readonly later = new MessageQueue();
  /** The dialogues that have ended meanwhile. */
  readonly closed: string[] = [];

  take(dialogues: { has(id: string): boolean }): Message[] {
    return [...this.returned.splice(0), ...this.later.take()].filter((message) => !isObsolete(message, dialogues));
  }
}
