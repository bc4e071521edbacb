import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../sandbox/contract/protocol/status.ts';
import { HIGHEST_ADOPTED_CSEQ, type Dialogue } from './dialogue.ts';
import { ServerTransaction } from './server-transaction.ts';

let lastNumber = 0;

/** A re-INVITE that the host gives a dialogue's owner, as if the peer had sent it. The peer sees nothing of it. */
export class OwnOffer extends ServerTransaction {
  readonly #report: (response: Response) => void;

  /** `report` gets the final response, and never synchronously. The caller gives the owner the ACK. */
  static make(dialogue: Dialogue, content: Partial<Request>, report: (response: Response) => void): void {
    // The peer's own numbers are lower, unless it has chosen to start this high. A clash then gets 491 or 400.
    const CSeq = HIGHEST_ADOPTED_CSEQ + 1 + (lastNumber++ % 2 ** 20);
    const invite: Request = { ...dialogue.fromPeer('INVITE'), ...content, CSeq };
    const isFree =
      dialogue.session?.state === 'established' && !dialogue.hasPendingInvite && !dialogue.served.find(CSeq);
    if (!isFree) return queueMicrotask(() => report(responseTo(invite, 491)));
    dialogue.served.add(new OwnOffer(dialogue, invite, report));
    dialogue.passOn(invite, undefined);
  }

  private constructor(dialogue: Dialogue, invite: Request, report: (response: Response) => void) {
    super(dialogue, invite, 0);
    this.#report = report;
  }

  override respond(response: Response): void {
    if (response.Code < 200) return;
    this.discard();
    queueMicrotask(() => this.#report(response));
  }
}
