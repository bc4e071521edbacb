/** The 2xx to an INVITE, and its ACK, which are handled outside any transaction (RFC 3261 §13.2.2.4, §13.3.1.4). */
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { NO_CONTENT, type Content } from '../syntax/write.ts';
import type { RetransmitTimer } from '../transaction/retransmit-timer.ts';
import type { Flow } from '../transport/flow.ts';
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
  #sent: { bytes: Bytes; flow: Flow } | undefined;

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

  /** If the 2xx made an offer and `content` has no answer, the ACK's answer rejects every stream. */
  send(content: Content = NO_CONTENT): void {
    const agent = this.#agent;
    const { transactions } = agent.context;
    const flow = this.#sent ? undefined : transactions.transports.reach(agent.hopOf(this.#dialogue));
    if (!flow) return;
    const { lines, body } = this.#offer !== '' && content.body === '' ? rejectionOf(this.#offer) : content;
    const ack = requestIn(this.#dialogue, agent.callId, 'ACK', this.#cseq, { lines: this.#credentials + lines, body });
    this.#sent = { bytes: transactions.write(flow, ack), flow };
    transactions.transmit(flow, this.#sent.bytes, agent.tap);
  }

  /**
   * Handles a retransmitted 2xx. A JSIP peer need not send an ACK at all, so we stop waiting for the plugin's, unless
   * it has to bring an SDP answer.
   */
  retransmit(): void {
    if (this.#sent) this.#agent.context.transactions.retransmit(this.#sent.flow, this.#sent.bytes, this.#agent.tap);
    else this.hasten();
  }

  hasten(): void {
    if (this.#offer === '') this.send();
  }
}
