import {
  hasBody,
  type Message,
  type Method,
  type Request,
  type Response,
} from '../../sandbox/contract/protocol/message.ts';
import { carriesOffers, isSameMedia, isSdp } from '../../sandbox/contract/protocol/sdp.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Description, DescriptionPool } from './description.ts';

/** The last offer and answer of one leg (RFC 3264). An offer in a request counts only once it has had its 2xx. */
export class Negotiation {
  sent: Description | undefined;
  received: Description | undefined;
  /** Whether `sent` is the plugin's own, or one that it has edited, and not what another leg has received. */
  isOwn = false;
  /** Whether the peer's last 2xx to an INVITE has made an offer, which our ACK has to answer. */
  awaitsAnswer = false;
  /** Our request whose offer has no final response yet. */
  #offer: { request: Request; cseq: number } | undefined;
  /** The peer's last offer, until it is accepted. */
  #offered: unknown;

  /** Call for each message that goes to the peer. `answered` is the peer's request, if the message is a response. */
  sending(message: Message, answered: Request | undefined, call: NegotiatingCall): void {
    if (message.Type !== 'RESPONSE') {
      if (!carriesOffers(message.Type) || !hasBody(message)) return;
      if (message.Type === 'ACK') this.#keep('sent', message, call);
      // A second offer will get 491, and must not displace the first.
      else this.#offer ??= { request: message, cseq: message.CSeq };
    } else if (answered && carriesOffers(answered.Type) && message.Code < 300) {
      if (message.Code >= 200) this.#keep('received', answered, call);
      this.#keep('sent', message, call);
    }
  }

  /** Call for each message from the peer. `method` and `cseq` are those of its request. */
  receiving(message: Message, method: Method, cseq: number, call: NegotiatingCall): void {
    if (method === 'ACK') return this.#keep('received', message, call);
    if (!carriesOffers(method)) return;
    if (message.Type !== 'RESPONSE') return void (this.#offered = message.Body ?? this.#offered);
    const offer = message.Code >= 200 && this.#offer?.cseq === cseq ? this.#offer.request : undefined;
    if (offer) this.#offer = undefined;
    if (message.Code >= 300) return;
    if (method === 'INVITE' && message.Code >= 200) this.awaitsAnswer = !offer && hasBody(message);
    if (offer) this.#keep('sent', offer, call);
    this.#keep('received', message, call);
  }

  /** The peer has accepted a re-INVITE whose failure has been noted already. */
  acceptedLate(invite: Request, response: Response, call: NegotiatingCall): void {
    this.#keep('sent', invite, call);
    this.#keep('received', response, call);
  }

  clear(tenant: Tenant): void {
    this.sent?.release(tenant);
    this.received?.release(tenant);
    this.sent = this.received = this.#offer = this.#offered = undefined;
  }

  #keep(side: 'sent' | 'received', message: Message, call: NegotiatingCall): void {
    if (!hasBody(message)) return;
    const { tenant, table, legs } = call;
    let description: Description | undefined;
    for (const { media } of legs) {
      const other = side === 'sent' ? media.received : media.sent;
      if (other && other.body === message.Body && other.type === message['Content-Type']) description = other;
    }
    const previous = this[side];
    if (side === 'received') this.#offered = undefined;
    else if (description || !isSame(previous?.body, message.Body))
      this.isOwn = !description && !this.#isHeard(message.Body, legs);
    this[side] = (description ?? table.descriptions.create(message)).hold(tenant);
    previous?.release(tenant);
    call.changed();
  }

  #isHeard(body: unknown, legs: NegotiatingCall['legs']): boolean {
    return legs.some(
      ({ media }) => media !== this && (isSame(media.#offered, body) || isSame(media.received?.body, body)),
    );
  }
}

const isSame = (a: unknown, b: unknown): boolean => isSdp(a) && isSdp(b) && isSameMedia(a, b);

/** The call that a leg is in. What one leg receives is as a rule what another sends. */
interface NegotiatingCall {
  readonly tenant: Tenant;
  readonly table: { readonly descriptions: DescriptionPool };
  readonly legs: readonly { readonly media: Negotiation }[];
  changed(): void;
}
