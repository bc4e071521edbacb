import { libraries } from '../globals/libraries.ts';

/** Random bytes from ChaCha20, keyed by the host: an isolate has no source of its own but `Math.random`. */
export class Random {
  readonly #seed: string;
  #generator: { randomBytes(count: number): Uint8Array } | undefined;

  constructor(seed: string) {
    this.#seed = seed;
  }

  bytes(count: number): Uint8Array {
    this.#generator ??= libraries
      .chacha()
      .rngChacha20(Uint8Array.from(this.#seed.match(/../g) ?? [], (pair) => parseInt(pair, 16)));
    return this.#generator.randomBytes(count);
  }

  hex(byteCount: number): string {
    return Array.from(this.bytes(byteCount), (byte) => byte.toString(16).padStart(2, '0')).join('');
  }
}
