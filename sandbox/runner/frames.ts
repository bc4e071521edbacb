/**
 * The link between the host and one worker thread of a runner. The host sends requests, and the worker answers each in
 * order. A frame is five 32-bit numbers (payload size, kind, and three whose meaning depends on the kind),
 * then the payload.
 */
import type { Duplex } from 'node:stream';
import { outgoing, writeLent } from '../platform/pooled-socket-io.ts';

/** A request's three numbers are `isolate`, `timeLimitMs`, and one that depends on the kind. */
export const RequestKind = {
  /** Third: the heap limit in MiB. Payload: a `PluginScript` as JSON. */
  create: 1,
  /** Third: the longest reply allowed. Payload: the events. */
  turn: 2,
  dispose: 3,
  ping: 4,
  /** Like `turn`. If it runs too long, the reply says where in the code. A pause of the runner can cost the isolate. */
  tracedTurn: 5,
} as const;

export const isTurn = (kind: number): boolean => kind === RequestKind.turn || kind === RequestKind.tracedTurn;

/** A reply's numbers are `wallMicros`, `cpuMicros` and `heapKiB`. After any kind but `ok` the isolate is gone. */
export const ReplyKind = {
  /** Payload: the commands, if the request was a turn. */
  ok: 1,
  /** The payload of the kinds below is an error's message and stack. */
  timeout: 2,
  outOfMemory: 3,
  tooLong: 4,
  broken: 5,
  /** The wall clock has stopped the request, and the process was not running for much of that time. */
  paused: 6,
} as const;

export interface Frame {
  kind: number;
  numbers: [number, number, number];
  payload: Buffer;
}

/** The file descriptor of a runner's first link. The other links follow it. */
export const FIRST_LINK_FD = 3;

const HEADER_SIZE = 20;

/** Nearly every frame fits in this. Allocating a buffer for each frame would waste time on page faults. */
const USUAL_SIZE = 512 * 1024;

/** Returns whether the whole frame has been sent. If not, `written` is called when it has. */
export function writeFrame(
  link: Duplex,
  { kind, numbers, payload = '' }: Omit<Frame, 'payload'> & { payload?: string | Uint8Array | undefined },
  written?: () => void,
): boolean {
  // A UTF-16 unit takes at most three bytes.
  const fits = HEADER_SIZE + 3 * payload.length <= outgoing.length;
  const frame = fits ? outgoing : Buffer.allocUnsafe(HEADER_SIZE + Buffer.byteLength(payload));
  let size = payload.length;
  if (typeof payload === 'string') size = frame.write(payload, HEADER_SIZE);
  else frame.set(payload, HEADER_SIZE);
  [size, kind, ...numbers].forEach((value, index) =>
    frame.writeUInt32LE(Math.min(Math.round(value), 0xffffffff), index * 4),
  );
  return writeLent(link, frame, HEADER_SIZE + size, written);
}

/** Cuts a byte stream into frames. A frame's payload is valid only until the next `push`. */
export class FrameReader {
  readonly #usual = Buffer.allocUnsafe(USUAL_SIZE);
  #bytes = this.#usual;
  #start = 0;
  #end = 0;

  /** The chunk is copied. */
  push(chunk: Uint8Array): void {
    const kept = this.#end - this.#start;
    if (kept === 0 || this.#end + chunk.length > this.#bytes.length) {
      const needed = kept + chunk.length;
      const bytes = needed <= USUAL_SIZE ? this.#usual : Buffer.allocUnsafe(2 * needed);
      this.#bytes.copy(bytes, 0, this.#start, this.#end);
      [this.#bytes, this.#start, this.#end] = [bytes, 0, kept];
    }
    this.#bytes.set(chunk, this.#end);
    this.#end += chunk.length;
  }

  /** The payload size that the next frame declares; 0 until its header is here. */
  get nextSize(): number {
    return this.#end - this.#start < HEADER_SIZE ? 0 : this.#bytes.readUInt32LE(this.#start);
  }

  next(): Frame | undefined {
    const [bytes, at] = [this.#bytes, this.#start];
    const end = at + HEADER_SIZE + this.nextSize;
    if (this.#end < end) return undefined;
    this.#start = end;
    return {
      kind: bytes.readUInt32LE(at + 4),
      numbers: [bytes.readUInt32LE(at + 8), bytes.readUInt32LE(at + 12), bytes.readUInt32LE(at + 16)],
      payload: bytes.subarray(at + HEADER_SIZE, end),
    };
  }
}
