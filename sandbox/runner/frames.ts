/**
 * The link between the host and one worker thread of a runner. The host sends requests, and the worker answers each in
 * order. A frame is five 32-bit numbers (payload size, kind, and three whose meaning depends on the kind), then the payload.
 */
import type { Writable } from 'node:stream';

/** Each request has the numbers `isolate` and `timeLimitMs`, and a third. */
export const RequestKind = {
  /** Third: the heap limit in MiB. Payload: a {@link PluginScript} as JSON. */
  create: 1,
  /** Third: the longest reply allowed. Payload: the events. */
  turn: 2,
  dispose: 3,
  ping: 4,
} as const;

/** Each reply has the numbers `wallMicros`, `cpuMicros` and `heapKiB`. After any but `ok` the isolate is gone. */
export const ReplyKind = {
  /** Payload: the commands, if the request was a turn. */
  ok: 1,
  /** Payload of these: an error's message and stack. */
  timeout: 2,
  outOfMemory: 3,
  tooLong: 4,
  broken: 5,
} as const;

export interface PluginScript {
  code: string;
  sourceMap: string;
}

export interface Frame {
  kind: number;
  numbers: [number, number, number];
  payload: Buffer;
}

/** A runner's links are its file descriptors from this one on. */
export const FIRST_LINK_FD = 3;

const HEADER_SIZE = 20;

export function writeFrame(
  stream: Writable,
  kind: number,
  numbers: Frame['numbers'],
  payload: string | Uint8Array = '',
  written?: () => void,
): void {
  const size = Buffer.byteLength(payload);
  const frame = Buffer.allocUnsafe(HEADER_SIZE + size);
  [size, kind, ...numbers].forEach((value, index) =>
    frame.writeUInt32LE(Math.min(Math.round(value), 0xffffffff), index * 4),
  );
  if (typeof payload === 'string') frame.write(payload, HEADER_SIZE);
  else frame.set(payload, HEADER_SIZE);
  stream.write(frame, written);
}

/** Cuts a byte stream into frames. */
export class FrameReader {
  #chunks: Buffer[] = [];
  #buffered = 0;

  push(chunk: Buffer): void {
    this.#chunks.push(chunk);
    this.#buffered += chunk.length;
  }

  /** The payload size that the next frame declares; 0 until its header is here. */
  get nextSize(): number {
    return this.#buffered < HEADER_SIZE ? 0 : this.#contiguous(HEADER_SIZE).readUInt32LE(0);
  }

  next(): Frame | undefined {
    const end = HEADER_SIZE + this.nextSize;
    if (this.#buffered < end) return undefined;
    const bytes = this.#contiguous(end);
    if (bytes.length === end) this.#chunks.shift();
    else this.#chunks[0] = bytes.subarray(end);
    this.#buffered -= end;
    return {
      kind: bytes.readUInt32LE(4),
      numbers: [bytes.readUInt32LE(8), bytes.readUInt32LE(12), bytes.readUInt32LE(16)],
      payload: bytes.subarray(HEADER_SIZE, end),
    };
  }

  #contiguous(size: number): Buffer {
    const [first] = this.#chunks;
    if (first && first.length >= size) return first;
    const joined = Buffer.concat(this.#chunks);
    this.#chunks = [joined];
    return joined;
  }
}
