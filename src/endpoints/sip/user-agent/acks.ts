/** The 2xx to an INVITE, and its ACK, which are handled outside any transaction (RFC 3261 §13.2.2.4, §13.3.1.4). */
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { NO_CONTENT, type Content, type OwnRequest } from '../syntax/write.ts';
import { newBranch } from '../transaction/layer.ts';
import { TRANSACTION_MS, type RetransmitTimer } from '../transaction/retransmit-timer.ts';
import { requestIn, type SipDialogue } from './dialogue.ts';
import type { RetryingRequest } from './retrying-request.ts';
import { rejectionOf } from './sdp.ts';
import type { SipUserAgent } from './user-agent.ts';

/** A 2xx of ours, which is retransmitted until its ACK comes. */
export interface AwaitedAck {
  /** The INVITE's `CSeq` on the wire (`sipCseq`), and as the stack knows it (`cseq`). */
  sipCseq: number;
  cseq: number;
  /** Whether our 2xx carried an offer, so that the ACK brings the answer. */
  bringsAnswer: boolean;
  retransmitTimer: RetransmitTimer;
}

/** The ACK that we owe for a peer's 2xx. It waits for the plugin's ACK, whose headers and body it carries. */
export class OwedAck {
  readonly #agent: SipUserAgent;
  readonly #dialogue: SipDialogue;
  readonly #cseq: number;
  readonly #credentials: Bytes;
  /** The SDP offer in the 2xx, or `''` if it made none. */
  readonly #offer: Bytes;
  #ack: OwnRequest | undefined;
  /** Set once the ACK has gone out. Its retransmissions have the same branch. */
  #branch: string | undefined;
  #madeAt = 0;

  constructor(
    agent: SipUserAgent,
    dialogue: SipDialogue,
    invite: RetryingRequest,
    response: SipMessage,
    isOffer: boolean,
  ) {
    this.#agent = agent;
    this.#dialogue = dialogue;
    this.#cseq = response.cseq;
    this.#credentials = invite.credentials;
    this.#offer = isOffer ? response.body : '';
  }

  /**
   * If the 2xx made an offer and `content` has no answer, the ACK gives our description again. If we have given none yet,
   * its answer rejects every stream.
   */
  send(content: Content = NO_CONTENT): void {
    if (this.#ack) return;
    const { media } = this.#dialogue;
    const standIn = (): Content => (media.local.body === '' ? rejectionOf(this.#offer) : media.local);
    const { lines, body } = media.inOrder(this.#offer !== '' && content.body === '' ? standIn() : content);
    if (this.#offer !== '') media.sent({ lines, body });
    this.#ack = requestIn(this.#dialogue, this.#agent.callId, 'ACK', this.#cseq, {
      lines: this.#credentials + lines,
      body,
    });
    this.#madeAt = this.#agent.context.clock.now();
    this.#transmit();
  }

  /** Call when the peer has moved. It may have missed the ACK, and waits for it no longer than a transaction lasts. */
  resend(): void {
    if (this.#agent.context.clock.now() - this.#madeAt < TRANSACTION_MS) this.#transmit();
  }

  #transmit(): void {
    const { context, tap } = this.#agent;
    const { transactions } = context;
    const flow = this.#ack && transactions.transports.reach(this.#agent.hopOf(this.#dialogue));
    if (!this.#ack || !flow) return;
    const isRepeat = this.#branch !== undefined;
    const bytes = transactions.write(flow, this.#ack, (this.#branch ??= newBranch()));
    if (isRepeat) transactions.retransmit(flow, bytes, tap);
    else transactions.transmit(flow, bytes, tap);
  }

  /**
   * Handles a retransmitted 2xx. A JSIP peer need not send an ACK at all, so we stop waiting for the plugin's, unless
   * it has to bring an SDP answer.
   */
  retransmit(): void {
    if (this.#ack) this.#transmit();
    else this.hasten();
  }

  hasten(): void {
    if (this.#offer === '') this.send();
  }
}
