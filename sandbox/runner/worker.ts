/** The one long-lived piscina task of each worker thread: it serves a link to the host. */
import { Socket } from 'node:net';
import type { PluginScript } from '../contract/boundary/script.ts';
import { FrameReader, isTurn, ReplyKind, RequestKind, writeFrame, type Frame } from './frames.ts';
import { PluginIsolate, type Outcome } from './plugin-isolate.ts';
import { TurnWatchdog } from './turn-watchdog.ts';

const READ_SIZE = 256 * 1024;
const NOTHING: Outcome = { kind: ReplyKind.ok, text: '' };

export default function serveLink(fd: number): Promise<void> {
  const reader = new FrameReader();
  const incoming = Buffer.allocUnsafe(READ_SIZE);
  const link = new Socket({ fd, onread: { buffer: incoming, callback: read } });
  const isolates = new Map<number, PluginIsolate>();
  let watchdog: TurnWatchdog | undefined;
  let isWriting = false;

  function perform({ kind, numbers: [id, timeLimitMs, size], payload }: Frame): Outcome {
    if (kind === RequestKind.create) {
      const script = scriptIn(payload);
      if (!script) return { kind: ReplyKind.broken, text: 'its build is damaged' };
      const isolate = new PluginIsolate(id, script, size, (watchdog ??= new TurnWatchdog()));
      isolates.set(id, isolate);
      return isolate.prepare(script, timeLimitMs);
    }
    if (isTurn(kind)) {
      return (
        isolates.get(id)?.turn(payload.toString(), timeLimitMs, size, kind === RequestKind.tracedTurn) ?? {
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
    const { kind, text, ranMs = 0 } = perform(request);
    const wallMicros = (performance.now() - startedAt) * 1000;
    const isolate = isolates.get(id);
    const { cpuMicros, heapKiB } = isolate?.usage() ?? { cpuMicros: 0, heapKiB: 0 };
    if (isolate?.isDisposed && isolates.delete(id)) watchdog?.register(id);
    const numbers: Frame['numbers'] = [wallMicros, kind === ReplyKind.ok ? cpuMicros : ranMs * 1000, heapKiB];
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

function scriptIn(payload: Buffer): PluginScript | undefined {
  try {
    return JSON.parse(payload.toString()) as PluginScript;
  } catch {
    return undefined;
  }
}
