import type { Message } from '../../sandbox/contract/protocol/message.ts';
import { wallTime, type Clock } from '../base/clock.ts';
import { MAX_READ, redactJson, redactText, type Hide } from './redact.ts';
import type { TraceEvent, TraceParty, TraceSummary, WholeTrace } from './shapes.ts';

const MAX_EVENTS = 1000;
const MAX_BYTES = 512 * 1024;
const MAX_PARTIES = 32;
const MAX_LABEL = 200;
/** About what an event, and a trace, take beside their text. */
const EVENT_BYTES = 128;
const TRACE_BYTES = 2048;

export type Heading = Pick<TraceSummary, 'id' | 'tenant' | 'slp' | 'version' | 'method' | 'from' | 'to'>;

/** A leg's message as the stack saw it, which may differ from the wire. Replay scripts are made from these. */
export interface Exchanged {
  ms: number;
  party: number;
  direction: 'in' | 'out';
  json: string;
}

/** The ring that a trace is in. */
export interface Keeper {
  readonly clock: Clock;
  grew(trace: Trace, bytes: number): void;
  /** Counts text that has been searched for credentials. Returns whether the tenant's rate limit allows more. */
  read(length: number): boolean;
}

/** Cuts a text to a label's length. It makes a copy, because a slice would keep the whole text in memory. */
export const brief = (text: string): string => Buffer.from(text.slice(0, MAX_LABEL)).toString();

/** All that one task has done. */
export class Trace {
  readonly heading: Heading;
  readonly parties: TraceParty[] = [];
  readonly exchanged: Exchanged[] = [];
  readonly hide: Hide;
  /** In milliseconds since 1970. */
  readonly startedAt: number;
  code: number | undefined;
  /** The id of its call in the host's table, if it has one. */
  call: string | undefined;
  bytes = 0;
  /** Called when the trace is evicted from its ring. */
  onEvicted: (() => void) | undefined;
  readonly #keeper: Keeper;
  readonly #events: TraceEvent[] = [];
  readonly #origin: number;
  #open = 0;
  #endedMs = 0;
  #omitted = 0;
  #isEvicted = false;

  constructor(keeper: Keeper, heading: Heading, hide: Hide) {
    const { clock } = keeper;
    const shown = (text: string): string => brief(redactText(text, hide));
    this.#keeper = keeper;
    this.heading = { ...heading, from: shown(heading.from), to: shown(heading.to) };
    this.hide = hide;
    this.#origin = clock.now();
    this.startedAt = wallTime(clock);
  }

  get isLive(): boolean {
    return this.#open > 0;
  }

  /** Call before building an event. If there is no room, it returns `false` and counts the event as omitted. */
  takesMore(): boolean {
    if (!this.#isEvicted && this.#events.length < MAX_EVENTS && this.bytes < MAX_BYTES && this.#keeper.read(0))
      return true;
    this.#omitted++;
    return false;
  }

  /**
   * Adds a party. Returns its index, or `undefined` if there is no room. A server is listed once, each leg separately.
   */
  join(party: TraceParty): number | undefined {
    const name = brief(party.name);
    const isSame = (other: TraceParty): boolean => other.name === name && other.protocol === party.protocol;
    const known = party.dialogue === undefined ? this.parties.findIndex(isSame) : -1;
    if (known >= 0) return known;
    if (this.parties.length >= MAX_PARTIES) return undefined;
    return (
      this.parties.push({ ...party, name, dialogue: party.dialogue && Buffer.from(party.dialogue).toString() }) - 1
    );
  }

  rename(party: number, name: string, protocol: TraceParty['protocol']): void {
    this.parties[party] = { ...this.parties[party], name: brief(name), protocol };
  }

  /** Counts the trace's open dialogues and HTTP requests. The trace is live while it has any. */
  hold(change: 1 | -1): void {
    this.#open += change;
    this.#endedMs = this.#ms;
    this.#grow(0);
  }

  /** A `detail` given as `{ json }` must already be redacted. A string is redacted here. */
  add({ kind, party, label, isTrouble }: Omit<TraceEvent, 'ms' | 'detail'>, detail: string | { json: string }): void {
    const text = typeof detail === 'string' ? Buffer.from(this.#redacted(detail)).toString() : detail.json;
    const shown = brief(this.#redacted(label));
    this.#events.push({ ms: this.#ms, kind, party, label: shown, detail: text, isTrouble });
    this.#grow(EVENT_BYTES + Buffer.byteLength(text) + shown.length);
  }

  exchange(party: number, direction: 'in' | 'out', message: Message): string {
    // Put the mandatory headers first, because the end of a long message may be cut off.
    const { Type, Code, 'Request-URI': uri, From, To, DialogueID, CSeq } = message;
    const json = this.asJson(Object.assign({ Type, Code, 'Request-URI': uri, From, To, DialogueID, CSeq }, message));
    this.exchanged.push({ ms: this.#ms, party, direction, json });
    this.#grow(EVENT_BYTES + Buffer.byteLength(json));
    return json;
  }

  asJson(value: object): string {
    const { json, read } = redactJson(value, this.hide);
    this.#keeper.read(read);
    return json;
  }

  note(kind: 'feature' | 'log', label: string, detail: string, isTrouble = false): void {
    if (this.takesMore()) this.add({ kind, label, isTrouble }, detail);
  }

  /** Frees the events, because legs that are still up keep a reference to the trace. */
  evict(): void {
    this.#isEvicted = true;
    this.#events.length = this.exchanged.length = 0;
    this.onEvicted?.();
  }

  summary(): TraceSummary {
    const { heading, isLive, code, call, parties } = this;
    const durationMs = isLive ? this.#ms : this.#endedMs;
    return { ...heading, startedAt: new Date(this.startedAt).toISOString(), durationMs, isLive, code, call, parties };
  }

  whole(): WholeTrace {
    return { ...this.summary(), events: this.#events, omitted: this.#omitted };
  }

  #redacted(text: string): string {
    this.#keeper.read(Math.min(text.length, MAX_READ));
    return redactText(text, this.hide);
  }

  get #ms(): number {
    return Math.round((this.#keeper.clock.now() - this.#origin) * 10) / 10;
  }

  #grow(bytes: number): void {
    const more = this.bytes === 0 ? TRACE_BYTES + bytes : bytes;
    if (this.#isEvicted) return;
    this.bytes += more;
    this.#keeper.grew(this, more);
  }
}
