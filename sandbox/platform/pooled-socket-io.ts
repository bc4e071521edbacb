/**
 * Reads and writes sockets through pooled buffers. Node's streams would allocate 64 KiB for each read and a request
 * object for each write, which costs a tenth of a busy main thread.
 *
 * Node offers buffer reuse only for sockets that we create ourselves, so these functions use its internals. No other
 * code does. If the internals are not as expected, and for TLS, they fall back to the ordinary stream.
 */
import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';

interface Handle {
  fd?: number;
  useUserBuffer?(buffer: Buffer): void;
}

const incoming = Buffer.allocUnsafe(64 * 1024);

/** A pooled buffer in which to assemble the next {@link writeLent}. Nearly every write fits in it. */
export const outgoing = Buffer.allocUnsafe(1024 * 1024);

/** Where a socket keeps its `onread` option. */
const fields = Object.getOwnPropertySymbols(new Socket());
const [BUFFER, CALLBACK] = ['kBuffer', 'kBufferCb'].map((name) => fields.find((key) => key.description === name));

/**
 * With `onread`, a socket stops reading as soon as it is paused. These methods make it read ahead like any stream.
 * Otherwise, if the peer disconnects during a pause, its last messages would be lost when a write to it fails.
 */
const STREAM_FLOW = Object.fromEntries(
  ['pause', 'resume', 'read'].map((name): [string, unknown] => [name, Reflect.get(Duplex.prototype, name)]),
);

function handleOf(socket: Duplex): Handle | null | undefined {
  return 'encrypted' in socket ? undefined : (socket as { _handle?: Handle | null })._handle;
}

/** Copies a pooled buffer for keeping. The copy avoids Node's own pool, where a few bytes would keep 64 KiB alive. */
export function kept(pooled: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(pooled.length);
  pooled.copy(copy);
  return copy;
}

/**
 * Reads into a pooled buffer, so each chunk is valid only until the listener returns. If the listener is removed, or a
 * second one is added, the socket's `data` events carry ordinary copies again.
 */
export function readLent(socket: Duplex, listener: (pooled: Buffer) => void): void {
  const handle = handleOf(socket.on('data', listener));
  if (!handle?.useUserBuffer || !BUFFER || !CALLBACK) return;
  /** Returns whether to keep reading. */
  const arrived = (length: number): boolean => {
    const chunk = incoming.subarray(0, length);
    const isAlone = socket.listenerCount('data') === 1 && socket.listenerCount('data', listener) === 1;
    if (!isAlone || !socket.readableFlowing || socket.readableLength > 0) return socket.push(kept(chunk));
    listener(chunk);
    return true;
  };
  Object.assign(socket, { [BUFFER]: incoming, [CALLBACK]: arrived }, STREAM_FLOW);
  handle.useUserBuffer(incoming);
}

/**
 * Writes the first `length` bytes, which the caller may then overwrite. Returns whether the kernel has taken them all.
 * If not, the rest is queued in the stream, and `written` is called when it has been sent.
 */
export function writeLent(socket: Duplex, bytes: Buffer, length: number, written?: () => void): boolean {
  const fd = handleOf(socket)?.fd ?? -1;
  let taken = 0;
  try {
    // The descriptor does not block.
    if (fd >= 0 && socket.writable && socket.writableLength === 0) taken = writeSync(fd, bytes, 0, length);
  } catch {
    // The socket is full or broken. The stream's write below handles both.
  }
  if (taken < length) socket.write(kept(bytes.subarray(taken, length)), written);
  return taken === length;
}
