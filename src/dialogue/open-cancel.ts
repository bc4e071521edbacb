import type { Request } from '../../sandbox/contract/protocol/message.ts';
import type { Dialogue } from './dialogue.ts';
import { ServerTransaction } from './server-transaction.ts';

/** A CANCEL that its plugin has asked to answer. If the plugin does not, it ends as it would have without. */
export class OpenCancel extends ServerTransaction {
  readonly #invite: ServerTransaction | undefined;
  readonly #dialogue: Dialogue;

  /** The plugin knows by `RelatedID` whether it matches an INVITE. */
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
