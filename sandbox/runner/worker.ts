/** The one long-lived piscina task of each worker thread: it serves a link to the host. */
import { Socket } from 'node:net';
import type { PluginScript } from '../contract/boundary/script.ts';
import { FrameReader, ReplyKind, RequestKind, writeFrame, type Frame } from './frames.ts';
import { PluginIsolate, type Outcome } from './plugin-isolate.ts';

const READ_SIZE = 256 * 1024;
const NOTHING: Outcome = { kind: ReplyKind.ok, text: '' };

export default function serveLink(fd: number): Promise<void> {
  const reader = new FrameReader();
  const incoming = Buffer.allocUnsafe(READ_SIZE);
  const link = new Socket({ fd, onread: { buffer: incoming, callback: read } });
  const isolates = new Map<number, PluginIsolate>();
  let isWriting = false;

  function perform({ kind, numbers: [id, timeLimitMs, size], payload }: Frame): Outcome {
    if (kind === RequestKind.create) {
      const script = JSON.parse(payload.toString()) as PluginScript;
      const isolate = new PluginIsolate(script, size);
      isolates.set(id, isolate);
      return isolate.prepare(script, timeLimitMs);
    }
    if (kind === RequestKind.turn) {
      return (
        isolates.get(id)?.turn(payload.toString(), timeLimitMs, size) ?? {
          kind: ReplyKind.broken,
          text: 'the isolate is gone',
        }
      );
    }
    if (kind === RequestKind.dispose) isolates.get(id)?.dispose();
    return NOTHING;
  }

  /** Returns whether the whole reply has been sent. */
  function serve(request: Frame): boolean {
    const [id] = request.numbers;
    const startedAt = performance.now();
    const { kind, text } = perform(request);
    const wallMicros = (performance.now() - startedAt) * 1000;
    const isolate = isolates.get(id);
    const { cpuMicros, heapKiB } = isolate?.usage() ?? { cpuMicros: 0, heapKiB: 0 };
    if (isolate?.isDisposed) isolates.delete(id);
    const numbers: Frame['numbers'] = [wallMicros, kind === ReplyKind.ok ? cpuMicros : wallMicros, heapKiB];
    return writeFrame(link, { kind, numbers, payload: text }, serveAll);
  }

  // A reply is wholly written before the next request starts, so that the host knows which plugin is running.
  function serveAll(): void {
    isWriting = false;
    for (let request; !isWriting && (request = reader.next());) isWriting = !serve(request);
  }

  function read(length: number): boolean {
    reader.push(incoming.subarray(0, length));
    if (!isWriting) serveAll();
    return true;
  }

  return new Promise((resolve, reject) => link.on('close', () => resolve()).on('error', reject));
}
