import type { Duplex } from 'node:stream';
import { outgoing, writeLent } from '../../../sandbox/platform/pooled-socket-io.ts';

const FINAL_TEXT = 0x81;
const LONGEST_HEADER = 10;

const headerSize = (length: number): number => (length < 126 ? 2 : length < 65536 ? 4 : LONGEST_HEADER);

/** Sends a server's text frames (RFC 6455 §5.2) in one write. `ws.send` makes two for each, which is slower. */
export function writeTextFrames(socket: Duplex, texts: readonly string[]): void {
  // A UTF-16 unit takes at most three bytes.
  const room = texts.reduce((size, text) => size + LONGEST_HEADER + 3 * text.length, 0);
  const frames = room <= outgoing.length ? outgoing : Buffer.allocUnsafe(room);
  let at = 0;
  for (const text of texts) {
    // The header's size is guessed as if the text were ASCII. Other text is moved if it needs a longer header.
    const guess = at + headerSize(text.length);
    const length = frames.write(text, guess);
    const start = at + headerSize(length);
    if (start > guess) frames.copyWithin(start, guess, guess + length);
    frames[at] = FINAL_TEXT;
    frames[at + 1] = length < 126 ? length : length < 65536 ? 126 : 127;
    if (length >= 65536) frames.writeBigUInt64BE(BigInt(length), at + 2);
    else if (length >= 126) frames.writeUInt16BE(length, at + 2);
    at = start + length;
  }
  writeLent(socket, frames, at);
}
