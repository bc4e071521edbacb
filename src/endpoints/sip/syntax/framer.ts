import { MAX_MESSAGE_BYTES, type Bytes } from './message.ts';

const CONTENT_LENGTH = /\n(?:content-length|l)[ \t]*:\s*(\d+)[ \t]*\r?\n/i;
const PING = '\r\n\r\n';

export interface Frames {
  message(bytes: Bytes): void;
  /** RFC 5626 §4.4.1 */
  ping(): void;
  /** The stream's framing is lost. `head` is what has arrived of the message at fault. */
  lost(why: 'oversized' | 'unmeasured', head: Bytes): void;
}

/** Cuts a stream into messages (RFC 3261 §18.3). It looks at each byte a fixed number of times, however they arrive. */
export class Framer {
  readonly #frames: Frames;
  #state: 'between' | 'head' | 'body' | 'lost' = 'between';
  #message: Bytes = '';
  /** The last few bytes, since a ping or the blank line after the headers may be split between chunks. */
  #tail: Bytes = '';
  #missing = 0;

  constructor(frames: Frames) {
    this.#frames = frames;
  }

  push(chunk: Bytes): void {
    for (let at = 0; at < chunk.length && this.#state !== 'lost';) {
      if (this.#state === 'between') at = this.#skipBlank(chunk, at);
      else if (this.#state === 'head') at = this.#readHead(chunk, at);
      else at = this.#readBody(chunk, at);
    }
  }

  #skipBlank(chunk: Bytes, at: number): number {
    const char = chunk[at];
    if (char !== '\r' && char !== '\n') {
      this.#state = 'head';
      this.#tail = '';
      return at;
    }
    this.#tail = this.#tail.slice(-3) + char;
    if (this.#tail === PING) {
      this.#tail = '';
      this.#frames.ping();
    }
    return at + 1;
  }

  #readHead(chunk: Bytes, at: number): number {
    const newline = chunk.indexOf('\n', at);
    const end = newline < 0 ? chunk.length : newline + 1;
    const piece = chunk.slice(at, end);
    this.#message += piece;
    this.#tail = piece.length >= 3 ? piece : this.#tail.slice(-2) + piece;
    if (this.#message.length > MAX_MESSAGE_BYTES) this.#lose('oversized');
    else if (this.#tail.endsWith('\n\r\n') || this.#tail.endsWith('\n\n')) this.#measure();
    return end;
  }

  #measure(): void {
    this.#missing = Number(CONTENT_LENGTH.exec(this.#message)?.[1]);
    if (Number.isNaN(this.#missing)) this.#lose('unmeasured');
    else if (this.#message.length + this.#missing > MAX_MESSAGE_BYTES) this.#lose('oversized');
    else if (this.#missing === 0) this.#finish();
    else this.#state = 'body';
  }

  #readBody(chunk: Bytes, at: number): number {
    const piece = chunk.slice(at, at + this.#missing);
    this.#message += piece;
    this.#missing -= piece.length;
    if (this.#missing === 0) this.#finish();
    return at + piece.length;
  }

  #finish(): void {
    const message = this.#message;
    this.#state = 'between';
    this.#message = this.#tail = '';
    this.#frames.message(message);
  }

  #lose(why: 'oversized' | 'unmeasured'): void {
    this.#state = 'lost';
    this.#frames.lost(why, this.#message);
  }
}
