import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { HIGHEST_ADOPTED_CSEQ } from '../dialogue/dialogue.ts';
import { ServerTransaction } from '../dialogue/server-transaction.ts';
import type { Stack } from '../dialogue/stack.ts';

/**
 * The first SUBSCRIBE of a restored subscription, which the host gives to a notifier again. The notifier's state was in a
 * task, which is gone. The watcher sees no response, and only gets the next NOTIFY.
 */
export class Resubscription extends ServerTransaction {
  readonly #dialogue: Dialogue;

  /** If no notifier on this node takes it, the watcher is told to subscribe again. */
  static make(stack: Stack, dialogue: Dialogue, first: Request, seconds: number): void {
    const request = { ...first, CSeq: HIGHEST_ADOPTED_CSEQ + 1, Expire: seconds };
    const destination = stack.route(dialogue.peer, request);
    if (!('adopt' in destination)) return dialogue.terminate(503);
    dialogue.owner = destination.adopt(dialogue);
    dialogue.served.add(new Resubscription(dialogue, request));
    dialogue.passOn(request, undefined);
  }

  private constructor(dialogue: Dialogue, request: Request) {
    super(dialogue, request, 0);
    this.#dialogue = dialogue;
  }

  override respond(response: Response): void {
    const { subscription } = this.#dialogue;
    if (response.Code < 200) return;
    this.discard();
    if (response.Code < 300) subscription?.concluded(this.request, response);
    else subscription?.end('deactivated');
  }
}
