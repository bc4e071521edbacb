/** The 2xx to an INVITE and its ACK, which are no transaction's business (RFC 3261 §13.2.2.4, §13.3.1.4). */
import type { Bytes, SipMessage } from '../syntax/message.ts';
import { NO_CONTENT, type Content } from '../syntax/write.ts';
import type { RetransmitTimer } from '../transaction/retransmit-timer.ts';
import type { Flow } from '../transport/flow.ts';
import { requestIn, type SipDialogue } from './dialogue.ts';
import type { RetryingRequest } from './retrying-request.ts';
import { rejectionOf } from './sdp.ts';
import type { SipUserAgent } from './user-agent.ts';

/** A 2xx of ours, which is repeated until its ACK comes. */
export interface AwaitedAck {
  /** The INVITE's, on the wire and for the stack. */
  sipCseq: number;
  cseq: number;
  /** The 2xx has made an offer. */
  bringsAnswer: boolean;
  retransmitTimer: RetransmitTimer;
}

/** The ACK for a 2xx of the peer's. It waits for the plugin's, whose headers and body it carries. */
export class OwedAck {
  readonly #agent: SipUserAgent;
  readonly #dialogue: SipDialogue;
  readonly #cseq: number;
  readonly #credentials: Bytes;
  /** If the 2xx has made one. */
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

  /** With no answer to the offer, if there is one, it rejects every stream. */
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

  /** The 2xx has come again. A JSIP party need not send an ACK at all, so we wait no longer, unless for an answer. */
  repeat(): void {
    if (this.#sent) this.#agent.context.transactions.repeat(this.#sent.flow, this.#sent.bytes, this.#agent.tap);
    else this.hasten();
  }

  hasten(): void {
    if (this.#offer === '') this.send();
  }
}
