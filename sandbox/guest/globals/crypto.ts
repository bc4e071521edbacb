import { runtime } from '../runtime/current-runtime.ts';

/** Web Crypto §10.1.1 */
const MAX_RANDOM_BYTES = 65536;

export const crypto = {
  getRandomValues<T extends ArrayBufferView>(array: T): T {
    if (!ArrayBuffer.isView(array) || !/^(Big)?(Ui|I)nt/.test(array.constructor.name)) {
      throw new TypeError('getRandomValues takes a typed array of integers');
    }
    if (array.byteLength > MAX_RANDOM_BYTES)
      throw new RangeError(`getRandomValues fills at most ${MAX_RANDOM_BYTES} bytes`);
    new Uint8Array(array.buffer, array.byteOffset, array.byteLength).set(runtime().random.bytes(array.byteLength));
    return array;
  },

  /** Version 4 (RFC 9562 §5.4). */
  randomUUID(): string {
    const hex = runtime().random.hex(16);
    const variant = '89ab'.charAt(parseInt(hex.charAt(16), 16) % 4);
    return `${hex.slice(0, 8)}-${hex.slice(8, 12)}-4${hex.slice(13, 16)}-${variant}${hex.slice(17, 20)}-${hex.slice(20)}`;
  },
};
