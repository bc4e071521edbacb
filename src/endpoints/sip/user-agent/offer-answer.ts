/** The offer/answer state of one SIP dialogue (RFC 3264, RFC 6337). */
import { inSuccession, isSameMedia, succeeds } from '../../../../sandbox/contract/protocol/sdp.ts';
import type { Bytes } from '../syntax/message.ts';
import { NO_CONTENT, type Content } from '../syntax/write.ts';

/** How far the dialogue's first exchange has come. A later one is a transaction, and so is tracked as one. */
type State = 'none' | 'offerSent' | 'offerReceived' | 'agreed';

/** The inputs are descriptions in reliable messages. One in an unreliable provisional response is only a preview. */
const TABLE: Record<State, Record<'sent' | 'received', State>> = {
  none: { sent: 'offerSent', received: 'offerReceived' },
  offerSent: { sent: 'offerSent', received: 'agreed' },
  offerReceived: { sent: 'agreed', received: 'offerReceived' },
  agreed: { sent: 'agreed', received: 'agreed' },
};

export interface OfferAnswerSnapshot extends Pick<OfferAnswer, 'state' | 'local' | 'remote'> {
  /** Left out if it is `local`'s body. */
  lastWritten: Bytes | undefined;
}

export class OfferAnswer {
  state: State = 'none';
  /** Our description that the peer goes by, with its `Content-Type` line. */
  local = NO_CONTENT;
  /** The peer's description that we go by. */
  remote: Bytes = '';
  /** Our last description on the wire, though the peer may have refused it. */
  #lastWritten: Bytes = '';
  readonly #quota: { keep(bytes: number): void };

  constructor(quota: { keep(bytes: number): void }) {
    this.#quota = quota;
  }

  snapshot(): OfferAnswerSnapshot {
    const { state, local, remote } = this;
    return { state, local, remote, lastWritten: this.#lastWritten === local.body ? undefined : this.#lastWritten };
  }

  restore({ state, local, remote, lastWritten }: OfferAnswerSnapshot): void {
    this.previewed(local);
    this.received(remote);
    this.state = state;
    this.#lastWritten = lastWritten ?? local.body;
  }

  /** Whether the peer already goes by the media of this description, or has none of ours yet. */
  accepts(body: Bytes): boolean {
    return body === '' || this.local.body === '' || isSameMedia(this.local.body, body);
  }

  /** Call for each description that goes out. It gets the origin of the last one, and a higher version (RFC 3264 §8). */
  inOrder<Sent extends Partial<Content>>(content: Sent): Sent {
    const { body } = content;
    const last = this.#lastWritten;
    if (!body) return content;
    const next = last === '' || body === last || succeeds(last, body) ? body : (inSuccession(last, body) as Bytes);
    this.#lastWritten = next;
    return next === body ? content : { ...content, body: next };
  }

  /** Notes a description of ours that holds from now on: an answer, or an offer that is the first or has been accepted. */
  sent(content: Partial<Content>): void {
    if (!content.body) return;
    this.previewed(content);
    this.state = TABLE[this.state].sent;
  }

  previewed({ lines = '', body }: Partial<Content>): void {
    if (!body) return;
    this.#quota.keep(body.length - this.local.body.length);
    this.local = { lines: /^Content-Type: .*\r\n/m.exec(lines)?.[0] ?? '', body };
  }

  /** The same for a description of the peer's. */
  received(body: Bytes): void {
    if (body === '') return;
    this.#quota.keep(body.length - this.remote.length);
    this.remote = body;
    this.state = TABLE[this.state].received;
  }
}
