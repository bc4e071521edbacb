import { carriesOffers, inSuccession } from '../../contract/protocol/sdp.ts';
import type { Jsip, LegStatus } from '../rtclib/index.ts';

/** A body, and the headers to go with it. */
export interface Content {
  body?: unknown;
  headers?: Record<string, unknown>;
}

export const hasBody = ({ body }: Jsip): boolean => body !== undefined && body !== null && body !== '';

export function bodyOf({ body, rawMsg }: Jsip): Content {
  return { body, headers: { 'Content-Type': rawMsg['Content-Type'] } };
}

export function fill(message: Jsip, { body, headers }: Content = {}): Jsip {
  if (body !== undefined) message.body = body;
  for (const [name, value] of Object.entries(headers ?? {})) {
    if (typeof value === 'string') message.setString(name, value);
    else if (value !== undefined) message.rawMsg[name] = value;
  }
  return message;
}

export function withoutBody(message: Jsip): Jsip {
  message.delHeader('Body');
  message.delHeader('Content-Type');
  return message;
}

function sdp(...media: string[]): Content {
  const origin = `o=- ${crypto.getRandomValues(new Uint32Array(1)).join()} 1 IN IP4 0.0.0.0`;
  const lines = ['v=0', origin, 's=-', 'c=IN IP4 0.0.0.0', 't=0 0', ...media, ''];
  return { body: lines.join('\r\n'), headers: { 'Content-Type': 'sdp' } };
}

/** RFC 3725 §4.4: an offer with no media lines, which postpones the choice of media. */
export const emptyOffer = (): Content => sdp();

/** RFC 3725 §4.3: an answer that accepts each stream as inactive, so that no media flows. */
export function blackHole({ body }: Jsip): Content {
  const lines = typeof body === 'string' ? body.split(/\r?\n/) : [];
  const kept = lines.filter((line) => /^(m=|a=(rtpmap|fmtp|mid):)/.test(line));
  return sdp(
    ...kept.flatMap((line) => (line.startsWith('m=') ? [line.replace(/ [1-9]\d*/, ' 9'), 'a=inactive'] : line)),
  );
}

/** The SDP that has been agreed on one leg, and the methods that the leg's peer allows. */
export class Negotiation {
  /** The last session description that we sent, and that was not refused. */
  local: unknown;
  localType: unknown;
  /** Set once the descriptions that we send no longer all come from one party. */
  rewritesOrigin = false;
  #allow: unknown;

  allows(method: string): boolean {
    const allow = this.#allow;
    const methods: unknown[] = Array.isArray(allow) ? allow : typeof allow === 'string' ? allow.split(',') : [];
    return methods.some((each) => typeof each === 'string' && each.trim().toUpperCase() === method);
  }

  /** Takes over the last SDP and `Allow` header from the time when the host was relaying. */
  catchUp({ sent, allow }: LegStatus): void {
    this.local = sent?.body ?? this.local;
    this.localType = sent ? sent.type : this.localType;
    this.#allow = allow ?? this.#allow;
  }

  received(message: Jsip): void {
    this.#allow = message.rawMsg.Allow ?? this.#allow;
    const request = message.code >= 200 && message.code < 300 ? message.transaction?.request : undefined;
    if (request && describesSession(request)) this.#agree(request);
  }

  sending(message: Jsip): void {
    if (!describesSession(message)) return;
    if (this.rewritesOrigin) message.body = inSuccession(this.local, message.body);
    if (message.type === 'ACK' || (message.code > 0 && message.code < 300)) this.#agree(message);
  }

  #agree({ body, rawMsg }: Jsip): void {
    this.local = body;
    this.localType = rawMsg['Content-Type'];
  }
}

function describesSession(message: Jsip): boolean {
  return carriesOffers(message.type) && hasBody(message);
}
