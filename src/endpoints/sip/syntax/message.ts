import { splitAt, type SipAddress, type SipParams } from '../../../../sandbox/contract/protocol/sip-syntax.ts';

/** The largest message on any transport. It is what one UDP datagram can carry. */
export const MAX_MESSAGE_BYTES = 65_507;

/** The limit on the total size of the headers that a dialogue stores. */
export const MAX_KEPT_BYTES = 8192;

/** Text as it is on the wire, one character for each byte, so that what we echo or forward stays exactly as it came. */
export type Bytes = string;

const NOT_ASCII = /[^\0-\x7f]/;

export const toBytes = (text: string): Bytes => (NOT_ASCII.test(text) ? Buffer.from(text).toString('latin1') : text);
export const toText = (bytes: Bytes): string =>
  NOT_ASCII.test(bytes) ? Buffer.from(bytes, 'latin1').toString() : bytes;

export interface Via {
  transport: string;
  host: string;
  /** 0 if the `Via` has no port. */
  port: number;
  params: SipParams;
}

/** A message's header lines, in order, with the names that we know in their usual spelling. */
export class Headers {
  readonly lines: [name: string, value: Bytes][] = [];

  get(name: string): Bytes | undefined {
    for (const line of this.lines) if (line[0] === name) return line[1];
    return undefined;
  }

  /** Each line of that name. */
  all(name: string): Bytes[] {
    const values: Bytes[] = [];
    for (const line of this.lines) if (line[0] === name) values.push(line[1]);
    return values;
  }

  /** Each value of a header that is a list, whether they are on one line or several. */
  list(name: string): Bytes[] {
    const values: Bytes[] = [];
    for (const line of this.lines) {
      if (line[0] === name) for (const value of splitAt(line[1], ',')) if (value !== '') values.push(value);
    }
    return values;
  }

  /** Whether the token is in the list, in any letter case. */
  lists(name: string, token: string): boolean {
    return this.list(name).some((value) => value.toLowerCase() === token);
  }

  /** The whole number with which the header begins. */
  number(name: string): number | undefined {
    const digits = /^\d+/.exec(this.get(name) ?? '');
    return digits ? Math.min(Number(digits[0]), 2 ** 32 - 1) : undefined;
  }
}

/** Enough of a request to answer it. */
export interface Answerable {
  headers: Headers;
  /** The topmost `Via`. */
  via: Via;
}

/** A well-formed message from a peer. */
export interface SipMessage extends Answerable {
  /** In a response, the method from `CSeq`. */
  method: string;
  /** `''` in a response. */
  uri: Bytes;
  /** 0 in a request. */
  code: number;
  phrase: Bytes;
  from: SipAddress;
  to: SipAddress;
  callId: Bytes;
  cseq: number;
  body: Bytes;
  /** The whole message as received. */
  bytes: Bytes;
}

export const tagOf = ({ params: { tag } }: SipAddress): Bytes => (typeof tag === 'string' ? tag : '');
