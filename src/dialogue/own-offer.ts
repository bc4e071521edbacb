import type { Request, Response } from '../../sandbox/contract/protocol/message.ts';
import { responseTo } from '../../sandbox/contract/protocol/status.ts';
import { HIGHEST_ADOPTED_CSEQ, type Dialogue } from './dialogue.ts';
import { ServerTransaction } from './server-transaction.ts';

const GLARE_RETRIES = 4;
const GLARE_PAUSE_MS = 1000;

let lastNumber = 0;

/** How long to wait before an offer that has met another is made again (RFC 3261 §14). `undefined` if it has failed for good. */
export const glarePauseMs = (code: number, retries: number): number | undefined =>
  (code === 491 || code === 500) && retries < GLARE_RETRIES ? GLARE_PAUSE_MS * (retries + 1) : undefined;

/** A re-INVITE that the host gives a dialogue's owner, as if the peer had sent it. The peer sees nothing of it. */
export class OwnOffer extends ServerTransaction {
  readonly #dialogue: Dialogue;
  /** Unset once the offer has been answered, or has moved. */
  #report: ((response: Response) => void) | undefined;

  /** `report` gets the final response, and never synchronously. The caller gives the owner the ACK. */
  static make(
    dialogue: Dialogue,
    content: Partial<Request>,
    report: (response: Response) => void,
  ): OwnOffer | undefined {
    // The peer's own numbers are lower, unless it has chosen to start this high. A clash then gets 491 or 400.
    const CSeq = HIGHEST_ADOPTED_CSEQ + 1 + (lastNumber++ % 2 ** 20);
    const invite: Request = { ...dialogue.fromPeer('INVITE'), ...content, CSeq };
    const isFree =
      dialogue.session?.state === 'established' && !dialogue.hasPendingInvite && !dialogue.served.find(CSeq);
    if (!isFree) {
      queueMicrotask(() => report(responseTo(invite, 491)));
      return undefined;
    }
    const offer = new OwnOffer(dialogue, invite, report);
    dialogue.passOn(invite, undefined);
    return offer;
  }

  private constructor(dialogue: Dialogue, invite: Request, report: (response: Response) => void) {
    super(dialogue, invite, 0);
    this.#dialogue = dialogue;
    this.#report = report;
    dialogue.served.add(this);
  }

  /** Call when the peer has hung up, and the owner goes on with `next`. The owner can then still answer the offer. */
  moveTo(next: Dialogue): void {
    const report = this.#report;
    this.#report = undefined;
    this.discard();
    if (report) new OwnOffer(next, this.request, report);
  }

  override respond(response: Response): void {
    if (response.Code < 200) return;
    const report = this.#report;
    this.discard();
    // A session that ends refuses its open requests before its owner hears of the BYE, so this one may yet be moved.
    const mayMove = this.#dialogue.session?.state === 'ended';
    if (!mayMove) this.#report = undefined;
    queueMicrotask(() => (mayMove ? this.#report : report)?.(response));
  }
}
