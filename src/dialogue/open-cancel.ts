import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Dialogue } from './dialogue.ts';
import { ServerTransaction } from './server-transaction.ts';

/** A CANCEL that the plugin has asked to answer. If the plugin does not, the stack gives its usual answers. */
export class OpenCancel extends ServerTransaction {
  readonly #invite: ServerTransaction | undefined;
  readonly #dialogue: Dialogue;

  /** `RelatedID` tells the plugin whether the CANCEL matches an INVITE. */
  constructor(dialogue: Dialogue, cancel: Request, invite: ServerTransaction | undefined) {
    if (invite) cancel.RelatedID = invite.request.CSeq;
    else delete cancel.RelatedID;
    super(dialogue, cancel, 0);
    this.#dialogue = dialogue;
    this.#invite = invite;
  }

  override refuse(): void {
    super.refuse(this.#invite ? 200 : 481);
  }

  override abort(): void {
    this.refuse();
    if (this.#invite && this.#dialogue.served.all.includes(this.#invite)) this.#invite.refuse(487);
  }
}
