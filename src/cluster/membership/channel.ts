import type { Clock, Timer } from '../../base/clock.ts';

/**
 * Three six-byte numbers (epoch, last segment received, this segment), and a flag: the next segment continues this
 * segment.
 */
const HEADER_SIZE = 19;
const NUMBER_SIZE = 6;
/** Well within the `max_payload` of any NATS server, which is 1 MiB by default. */
const SEGMENT_SIZE = 60 * 1024;
/** How many segments may be in flight unacknowledged. */
const WINDOW = 64;
/** With nothing to send back, an acknowledgement waits this long, or for this many segments. */
const ACK_MS = 20;
const ACK_SEGMENTS = 8;
const RETRANSMIT_MS = 500;

export interface ChannelEvents {
  /** The segment may be lost, or arrive twice. */
  transmit(segment: Buffer, isRetransmission: boolean): void;
  receive(entries: unknown[]): void;
  /** The other end has begun a new epoch, and has discarded all entries in flight. */
  reset(): void;
}

interface Posted {
  json: string;
  account: string;
}

interface Segment {
  bytes: Buffer;
  continues: boolean;
  /** The entries that end in this segment. */
  entries: Posted[];
}

/**
 * Carries JSON values between two nodes, exactly once and in order, even if NATS restarts. Segments are numbered, and
 * are retransmitted from the first unacknowledged segment. Either end can begin a new epoch, which discards all entries
 * in flight.
 */
export class Channel {
  readonly #clock: Clock;
  readonly #events: ChannelEvents;
  readonly #backlog = new Map<string, number>();
  #epoch = 0;
  #queue: Posted[] = [];
  #unacked: Segment[] = [];
  /** How many of the segments in `#unacked` have been transmitted. */
  #sent = 0;
  #acked = 0;
  #received = 0;
  #owedAcks = 0;
  #pieces: Uint8Array[] = [];
  #isScheduled = false;
  #ackTimer: Timer | undefined;
  #retransmitTimer: Timer | undefined;
  #progress: PromiseWithResolvers<void> | undefined;

  constructor(clock: Clock, events: ChannelEvents) {
    this.#clock = clock;
    this.#events = events;
  }

  /** The characters that the other end has yet to acknowledge. */
  get backlog(): number {
    return this.#backlog.values().reduce((sum, length) => sum + length, 0);
  }

  /** Resolves the next time that the backlog shrinks. */
  get progress(): Promise<void> {
    return (this.#progress ??= Promise.withResolvers()).promise;
  }

  backlogOf(account: string): number {
    return this.#backlog.get(account) ?? 0;
  }

  /** The entries that are posted in one round of the event loop are sent together. */
  post(entry: unknown, account = ''): void {
    const json = JSON.stringify(entry);
    this.#queue.push({ json, account });
    this.#backlog.set(account, this.backlogOf(account) + json.length);
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    setImmediate(() => {
      this.#isScheduled = false;
      this.#pump();
    });
  }

  /** Takes a segment from the other end. */
  take(segment: Uint8Array): void {
    const header = Buffer.from(segment.buffer, segment.byteOffset, segment.length);
    const [epoch = 0, ack = 0, number = 0] = [0, 1, 2].map((at) => header.readUIntBE(at * NUMBER_SIZE, NUMBER_SIZE));
    if (epoch < this.#epoch) return this.greet();
    if (epoch > this.#epoch) {
      this.#begin(epoch);
      this.#events.reset();
    }
    this.#acknowledged(ack);
    if (number === 0) return;
    const isNext = number === this.#received + 1;
    if (isNext) this.#received = number;
    if (++this.#owedAcks >= ACK_SEGMENTS) this.greet();
    else this.#ackTimer ??= this.#clock.after(ACK_MS, () => this.greet());
    if (!isNext) return;
    this.#pieces.push(segment.subarray(HEADER_SIZE));
    if (header[HEADER_SIZE - 1] === 0)
      this.#events.receive(JSON.parse(Buffer.concat(this.#pieces.splice(0)).toString()) as unknown[]);
  }

  /** Sends an empty segment, which tells the other end our epoch and acknowledges the segments received. */
  greet(): void {
    this.#transmit(0, undefined, false);
  }

  /** Discards all entries in flight. The other end does so too when it gets our next segment. */
  reset(): void {
    this.#begin(this.#epoch + 1);
  }

  #begin(epoch: number): void {
    this.#epoch = epoch;
    [this.#queue, this.#unacked, this.#pieces] = [[], [], []];
    this.#sent = this.#acked = this.#received = this.#owedAcks = 0;
    this.#backlog.clear();
    this.#ackTimer?.cancel();
    this.#ackTimer = undefined;
    this.#progressed();
  }

  #pump(): void {
    while (this.#sent < WINDOW && this.#sent < this.#unacked.length + this.#queue.length) {
      if (this.#sent === this.#unacked.length) this.#cut();
      this.#transmit(this.#acked + this.#sent + 1, this.#unacked[this.#sent++], false);
    }
    if (this.#sent > 0) this.#retransmitTimer ??= this.#clock.after(RETRANSMIT_MS, this.#retransmit);
  }

  /** Makes segments of the first entries in the queue. Many small entries share a segment; a large entry is split. */
  #cut(): void {
    let length = 0;
    const full = this.#queue.findIndex(({ json }) => (length += json.length) > SEGMENT_SIZE);
    const entries = this.#queue.splice(0, full < 0 ? Infinity : Math.max(full, 1));
    const bytes = Buffer.from(`[${entries.map(({ json }) => json).join(',')}]`);
    for (let at = 0; at < bytes.length; at += SEGMENT_SIZE) {
      const continues = at + SEGMENT_SIZE < bytes.length;
      this.#unacked.push({
        bytes: bytes.subarray(at, at + SEGMENT_SIZE),
        continues,
        entries: continues ? [] : entries,
      });
    }
  }

  #transmit(number: number, segment: Segment | undefined, isRetransmission: boolean): void {
    const whole = Buffer.allocUnsafe(HEADER_SIZE + (segment?.bytes.length ?? 0));
    [this.#epoch, this.#received, number].forEach((value, at) =>
      whole.writeUIntBE(value, at * NUMBER_SIZE, NUMBER_SIZE),
    );
    whole[HEADER_SIZE - 1] = segment?.continues ? 1 : 0;
    segment?.bytes.copy(whole, HEADER_SIZE);
    this.#owedAcks = 0;
    this.#ackTimer?.cancel();
    this.#ackTimer = undefined;
    this.#events.transmit(whole, isRetransmission);
  }

  readonly #retransmit = (): void => {
    this.#retransmitTimer = this.#clock.after(RETRANSMIT_MS, this.#retransmit);
    for (let at = 0; at < this.#sent; at++) this.#transmit(this.#acked + at + 1, this.#unacked[at], true);
  };

  #acknowledged(last: number): void {
    const count = last - this.#acked;
    if (count <= 0 || count > this.#sent) return;
    this.#acked = last;
    this.#sent -= count;
    for (const { entries } of this.#unacked.splice(0, count))
      for (const { json, account } of entries) this.#backlog.set(account, this.backlogOf(account) - json.length);
    this.#progressed();
    this.#pump();
  }

  #progressed(): void {
    this.#retransmitTimer?.cancel();
    this.#retransmitTimer = undefined;
    this.#progress?.resolve();
    this.#progress = undefined;
  }
}
