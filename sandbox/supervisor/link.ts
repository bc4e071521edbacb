import type { Duplex } from 'node:stream';
import { readLent } from '../platform/pooled-socket-io.ts';
import { FrameReader, isTurn, RequestKind, writeFrame, type Frame } from '../runner/frames.ts';
import type { Fault } from './fault.ts';

/** An isolate, as its link knows it. */
export interface LinkClient {
  /** The milliseconds that the isolate has recently spent running. */
  readonly busyMs: number;
  readonly heapBytes: number;
  readonly isDraining: boolean;
  /** Disposes of a draining isolate, to free its memory. */
  unload(): void;
  replied(reply: Frame, requestKind: number): void;
  /** Called when the isolate's runner has ended. */
  evicted(fault: Fault): void;
}

interface Pending {
  kind: number;
  client: LinkClient | undefined;
  timeLimitMs: number;
  maxReplyBytes: number;
}

/** Room in a reply for an error's stack, or for the punctuation and status around the commands. */
export const REPLY_OVERHEAD = 64 * 1024;

/** How long a new runner may take to answer its first ping. */
const START_MS = 10_000;

/** The host's end of the link to one worker thread. Replies come in order, so the oldest request is the one running. */
export class Link {
  readonly clients = new Set<LinkClient>();
  /** When the running request began, by `performance.now()`. */
  busySince = 0;
  /** Counts the replies, so that a watchdog can see progress. */
  progress = 0;
  readonly #stream: Duplex;
  readonly #reader = new FrameReader();
  readonly #pending: Pending[] = [];

  constructor(stream: Duplex, misbehaved: (how: string) => void) {
    this.#stream = stream;
    // A broken link means a dead runner, which its `exit` event reports.
    stream.on('error', () => undefined);
    readLent(stream, (chunk) => {
      this.#reader.push(chunk);
      const complaint = this.#readReplies();
      if (complaint) misbehaved(complaint);
    });
    this.ping(START_MS);
  }

  get running(): Readonly<Pending> | undefined {
    return this.#pending[0];
  }

  request(
    client: LinkClient | undefined,
    kind: number,
    numbers: Frame['numbers'],
    payload?: string | Uint8Array,
  ): void {
    // A UTF-16 unit takes at most three bytes.
    const maxReplyBytes = 3 * (isTurn(kind) ? numbers[2] : 0) + REPLY_OVERHEAD;
    if (this.#pending.push({ kind, client, timeLimitMs: numbers[1], maxReplyBytes }) === 1)
      this.busySince = performance.now();
    writeFrame(this.#stream, { kind, numbers, payload });
  }

  ping(timeLimitMs: number): void {
    this.request(undefined, RequestKind.ping, [0, timeLimitMs, 0]);
  }

  close(): void {
    this.#stream.destroy();
  }

  #readReplies(): string | undefined {
    while (!this.#stream.destroyed) {
      if (this.#reader.nextSize > (this.running?.maxReplyBytes ?? 0)) return 'it sent a reply that was too long';
      const reply = this.#reader.next();
      if (!reply) break;
      const request = this.#pending.shift();
      if (!request) return 'it sent a reply to nothing';
      this.progress++;
      this.busySince = performance.now();
      request.client?.replied(reply, request.kind);
    }
    return undefined;
  }
}
