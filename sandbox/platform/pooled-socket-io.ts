/**
 * Reads and writes sockets through buffers that are used again at once. Node's streams would take 64 KiB from the
 * allocator for each read, and make a request object for each write: a tenth of a busy main thread.
 *
 * Node offers this only for sockets that we make ourselves, so these functions reach inside it. They are the only ones
 * that do. Where they do not find what they look for, and for TLS, they work through the stream.
 */
import { writeSync } from 'node:fs';
import { Socket } from 'node:net';
import { Duplex } from 'node:stream';

interface Handle {
  fd?: number;
  useUserBuffer?(buffer: Buffer): void;
}

const incoming = Buffer.allocUnsafe(64 * 1024);

/** For putting together what {@link writeLent} is given next. It is enough for nearly every write. */
export const outgoing = Buffer.allocUnsafe(1024 * 1024);

/** Where a socket keeps its `onread` option. */
const fields = Object.getOwnPropertySymbols(new Socket());
const [BUFFER, CALLBACK] = ['kBuffer', 'kBufferCb'].map((name) => fields.find((key) => key.description === name));

/**
 * With `onread`, a socket stops reading the moment it is paused. It has to read ahead as any stream does, or the last
 * words of a peer that leaves meanwhile would be lost when a write to it fails.
 */
const STREAM_FLOW = Object.fromEntries(
  ['pause', 'resume', 'read'].map((name): [string, unknown] => [name, Reflect.get(Duplex.prototype, name)]),
);

function handleOf(socket: Duplex): Handle | null | undefined {
  return 'encrypted' in socket ? undefined : (socket as { _handle?: Handle | null })._handle;
}

/** A copy that lasts. It is not from Node's pool, of which a few bytes would keep 64 KiB alive. */
export function kept(lent: Buffer): Buffer {
  const copy = Buffer.allocUnsafeSlow(lent.length);
  lent.copy(copy);
  return copy;
}

/**
 * The listener's chunks hold only until it has returned. Once it is removed, or has company, the socket's `data` events
 * have lasting ones again.
 */
export function readLent(socket: Duplex, listener: (lent: Buffer) => void): void {
  const handle = handleOf(socket.on('data', listener));
  if (!handle?.useUserBuffer || !BUFFER || !CALLBACK) return;
  /** Returns whether to read on. */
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
 * Writes the first `length` bytes, which the caller may then overwrite. Returns whether the system has taken them all.
 * If not, the rest waits in the stream, and `written` is called when it has gone.
 */
export function writeLent(socket: Duplex, bytes: Buffer, length: number, written?: () => void): boolean {
  const fd = handleOf(socket)?.fd ?? -1;
  let taken = 0;
  try {
    // The descriptor does not block.
    if (fd >= 0 && socket.writable && socket.writableLength === 0) taken = writeSync(fd, bytes, 0, length);
  } catch {
    // It is full or broken, which the stream finds out for itself.
  }
  if (taken < length) socket.write(kept(bytes.subarray(taken, length)), written);
  return taken === length;
}
