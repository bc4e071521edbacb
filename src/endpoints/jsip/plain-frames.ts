import { isUtf8 } from 'node:buffer';
import type { Duplex } from 'node:stream';
import { kept, readLent } from '../../../sandbox/platform/pooled-socket-io.ts';

/** The first byte of an unfragmented frame that uses no extension (RFC 6455 §5.2). */
const [TEXT, PING, PONG] = [0x81, 0x89, 0x8a];
const MASKED = 0x80;
/** A length of 126 in the second byte means that the real length follows in two bytes; 127 means in eight. */
const EXTENDED = 126;
const MASK_SIZE = 4;
/** A frame that comes in more pieces than this is left to `ws`, which has a limit for them. */
const MAX_PIECES = 64;

/**
 * Reads a client's text frames of up to 64 KiB straight from the socket, which saves a tenth of the main thread's work.
 * Pings and pongs are still passed to `ws`. At any other frame, valid or not, `ws` takes over the socket for good.
 */
export function readPlainFrames(socket: Duplex, maxPayload: number, take: (text: string) => void): void {
  const [library] = socket.listeners('data') as [(chunk: Buffer) => void];
  let pieces: Buffer[] = [];
  let missing = 0;

  function giveBack(rest: Buffer): void {
    socket.off('data', read).on('data', library);
    library.call(socket, kept(rest));
  }

  function keep(piece: Buffer, more: number): void {
    missing = more;
    if (pieces.push(kept(piece)) > MAX_PIECES) giveBack(Buffer.concat(pieces));
  }

  function read(chunk: Buffer): void {
    if (chunk.length < missing) return keep(chunk, missing - chunk.length);
    const bytes = pieces.length === 0 ? chunk : Buffer.concat([...pieces, chunk]);
    if (missing > 0) [pieces, missing] = [[], 0];
    for (let at = 0; at < bytes.length;) {
      // A client's frame has at least six bytes, so it is safe to wait for four.
      if (at + 4 > bytes.length) return keep(bytes.subarray(at), at + 4 - bytes.length);
      const kind = bytes[at];
      const short = (bytes[at + 1] as number) - MASKED;
      const length = short === EXTENDED ? bytes.readUInt16BE(at + 2) : short;
      const isPlain = kind === TEXT ? short <= EXTENDED : (kind === PING || kind === PONG) && short < EXTENDED;
      if (!isPlain || short < 0 || length > maxPayload) return giveBack(bytes.subarray(at));
      const start = at + (short === EXTENDED ? 4 : 2) + MASK_SIZE;
      const end = start + length;
      if (end > bytes.length) return keep(bytes.subarray(at), end - bytes.length);
      if (kind === TEXT) {
        unmask(bytes, start, end);
        const text = bytes.toString('utf8', start, end);
        if (text.includes('\ufffd') && !isUtf8(bytes.subarray(start, end))) return giveBack(bytes.subarray(at));
        take(text);
      } else {
        library.call(socket, kept(bytes.subarray(at, end)));
      }
      at = end;
    }
  }

  readLent(socket, read);
  socket.off('data', library);
}

/** Unmasks in place, and zeroes the mask so that the frame is still valid if `ws` has to read it. */
function unmask(bytes: Buffer, start: number, end: number): void {
  const mask = bytes.readInt32LE(start - MASK_SIZE);
  if (mask === 0) return;
  for (let at = start; at < end; at++) (bytes[at] as number) ^= mask >> (8 * ((at - start) & 3));
  bytes.writeInt32LE(0, start - MASK_SIZE);
}
