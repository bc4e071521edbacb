/** What each protocol's messages look like in a trace. */
import type { ApiAnswer, ApiCall } from '../../sandbox/contract/boundary/api.ts';
import type { FetchRequest, FetchResult, Payload } from '../../sandbox/contract/boundary/services.ts';
import type { Message, Request } from '../../sandbox/contract/protocol/message.ts';
import { responseTo, statusPhrase } from '../../sandbox/contract/protocol/status.ts';
import type { Peer, Tap } from '../dialogue/interfaces.ts';
import type { Trace } from './trace.ts';

type Direction = 'in' | 'out';

const statusLabel = (code: number, method: string): string =>
  `${code} ${statusPhrase(code)}${method === 'INVITE' || method === '' ? '' : ` (${method})`}`;

/** A 487 and an authentication challenge (401, 407) are normal, so they are not marked as trouble. */
const isTrouble = (code: number): boolean => code >= 400 && ![401, 407, 487].includes(code);

const protocolOf = ({ speaksSip }: Peer): 'SIP' | 'JSIP' => (speaksSip ? 'SIP' : 'JSIP');

export class LegTap implements Tap {
  readonly #trace: Trace;
  readonly #party: number;
  readonly #seesWire: boolean;
  /** Whether the next final response is the trace's own outcome. */
  #decides: boolean;

  /**
   * Returns `undefined` if the trace has no room for another party. With `seesWire`, the tap shows the bytes on the
   * wire. Otherwise it shows the messages as the stack sees them.
   */
  static on(trace: Trace, peer: Peer, dialogue: string, seesWire = peer.watched !== undefined): LegTap | undefined {
    const party = trace.join({ name: peer.id, protocol: protocolOf(peer), dialogue });
    return party === undefined ? undefined : new LegTap(trace, party, seesWire);
  }

  private constructor(trace: Trace, party: number, seesWire: boolean) {
    this.#trace = trace;
    this.#party = party;
    this.#seesWire = seesWire;
    this.#decides = party === 0;
    trace.hold(1);
  }

  message(kind: Direction, message: Message, method: string): void {
    const trace = this.#trace;
    const code = message.Type === 'RESPONSE' ? message.Code : 0;
    if (this.#decides && code >= 200 && method === trace.heading.method) [trace.code, this.#decides] = [code, false];
    if (!trace.takesMore()) return;
    const json = trace.exchange(this.#party, kind, message);
    const label = code === 0 ? method : statusLabel(code, method);
    if (!this.#seesWire) trace.add({ kind, party: this.#party, label, isTrouble: isTrouble(code) }, { json });
  }

  wire(kind: Direction, bytes: string, isRepeat = false): void {
    if (!this.#seesWire || !this.#trace.takesMore()) return;
    const text = Buffer.from(bytes, 'latin1').toString().trimStart();
    const [start = '', status] = text.split(' ', 2);
    const code = /^SIP\//i.test(start) ? Number(status) : 0;
    const label = code === 0 ? start : statusLabel(code, /\nCSeq: *\d+ +(\w+)/i.exec(text)?.[1] ?? '');
    const event = { kind, party: this.#party, label: isRepeat ? `${label}, again` : label, isTrouble: isTrouble(code) };
    this.#trace.add(event, text);
  }

  moved(peer: Peer): void {
    this.#trace.rename(this.#party, peer.id, protocolOf(peer));
  }

  lost(bye: Request): void {
    const trace = this.#trace;
    trace.note(
      'log',
      `${trace.parties[this.#party]?.name} is lost`,
      'Its connection has closed, and it has not come back',
      true,
    );
    // For the replay script, record a BYE from the lost peer. The SLP sees the same either way.
    if (!trace.takesMore()) return;
    trace.exchange(this.#party, 'in', bye);
    trace.exchange(this.#party, 'out', responseTo(bye, 200));
  }

  closed(): void {
    this.#trace.hold(-1);
  }
}

function httpText(start: string, headers: Iterable<[string, string]>, body: Payload | null): string {
  const text = body?.encoding === 'latin1' ? `(${body.data.length} bytes that are not text)` : (body?.data ?? '');
  return [start, ...[...headers].map(([name, value]) => `${name}: ${value}`), '', text].join('\n');
}

function http(trace: Trace, kind: Direction, name: string, label: string, text: () => string, isTrouble = false): void {
  const party = trace.join({ name, protocol: 'HTTP' });
  if (party !== undefined && trace.takesMore()) trace.add({ kind, party, label, isTrouble }, text());
}

/** Traces a `fetch`. Returns a function to call with the response, or with the error's text. */
export function tapFetch(
  trace: Trace,
  { url, method, headers, body }: FetchRequest,
): (outcome: FetchResult | string) => void {
  const { host = 'HTTP', pathname = '' } = URL.parse(url) ?? {};
  http(trace, 'out', host, `${method} ${pathname}`, () => httpText(`${method} ${url}`, headers, body));
  return (outcome) => {
    if (typeof outcome === 'string') return http(trace, 'in', host, 'no response', () => outcome, true);
    const status = `${outcome.status} ${outcome.statusText}`;
    http(trace, 'in', host, status, () => httpText(status, outcome.headers, outcome.body), outcome.status >= 400);
  };
}

/** Traces an HTTP request. Returns a function to call with the answer, or with none if the request was abandoned. */
export function tapRequest(
  trace: Trace,
  { url, headers, body, remoteAddress }: ApiCall,
  method: string,
): (answer?: ApiAnswer) => void {
  const start = `${method.toUpperCase()} ${url}`;
  trace.hold(1);
  http(trace, 'in', remoteAddress, start.split('?', 1).join(), () => httpText(start, Object.entries(headers), body));
  return (answer) => {
    const { status = 500, headers = [], text = '' } = answer ?? {};
    const whole = (): string => httpText(String(status), headers, { encoding: 'utf8', data: text });
    trace.code = status;
    http(trace, 'out', remoteAddress, `HTTP ${status}`, whole, status >= 400);
    trace.hold(-1);
  };
}
