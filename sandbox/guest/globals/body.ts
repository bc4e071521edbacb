import type { Payload } from '../../contract/boundary/services.ts';

/** `String.fromCharCode` takes its bytes as arguments, of which there can be only so many. */
const CHUNK = 8192;

export function payloadOf(bytes: ArrayBuffer | ArrayBufferView): Payload {
  const view = ArrayBuffer.isView(bytes)
    ? new Uint8Array(bytes.buffer, bytes.byteOffset, bytes.byteLength)
    : new Uint8Array(bytes);
  let data = '';
  for (let at = 0; at < view.length; at += CHUNK) data += String.fromCharCode(...view.subarray(at, at + CHUNK));
  return { encoding: 'latin1', data };
}

export function bytesOf({ encoding, data }: Payload): Uint8Array {
  if (encoding === 'utf8') return new TextEncoder().encode(data).slice();
  return new Uint8Array(data.length).map((_, index) => data.charCodeAt(index));
}

export function textOf(payload: Payload): string {
  return payload.encoding === 'utf8' ? payload.data.replace(/^\ufeff/, '') : new TextDecoder().decode(bytesOf(payload));
}

/** The body of an HTTP message (Fetch Standard §5.3). It has arrived whole, so it can be read more than once. */
export class Body {
  readonly #payload: Payload;

  constructor(payload: Payload) {
    this.#payload = payload;
  }

  text(): Promise<string> {
    return Promise.resolve(textOf(this.#payload));
  }

  json(): Promise<unknown> {
    return this.text().then((text) => JSON.parse(text) as unknown);
  }

  bytes(): Promise<Uint8Array> {
    return Promise.resolve(bytesOf(this.#payload));
  }

  arrayBuffer(): Promise<ArrayBufferLike> {
    return Promise.resolve(bytesOf(this.#payload).buffer);
  }
}
