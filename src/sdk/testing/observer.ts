import { setTimeout as sleep } from 'node:timers/promises';
import { matches } from './match.ts';
import { DEFAULT_PATIENCE_MS, Party } from './party.ts';

export interface LogLine extends Record<string, unknown> {
  level: string;
  msg: string;
}

const POLL_MS = 10;

/** What a test can see of a running host from outside. */
export class Observer {
  urls = { rtc: '', api: '' };
  /** Every line that the host has logged. */
  readonly lines: LogLine[] = [];
  /** @internal */
  parties: Party[] = [];
  /** @internal */
  patienceMs = DEFAULT_PATIENCE_MS;
  /** @internal */
  apiHeaders: Record<string, string> = {};

  /** `headers` go into the WebSocket's handshake. */
  async connect(userid: string, options?: { headers?: Record<string, string> }): Promise<Party> {
    const party = await Party.connect(this.urls.rtc, userid, options);
    party.patienceMs = this.patienceMs;
    party.explain = () => this.#errors();
    this.parties.push(party);
    return party;
  }

  /** A request to the API port, such as `api('/chatroom/v1/rooms')`. */
  api(path: string, init: RequestInit = {}): Promise<Response> {
    const headers = { ...this.apiHeaders, ...Object.fromEntries(new Headers(init.headers)) };
    return fetch(this.urls.api + path, { ...init, headers });
  }

  /** The sum of the series that have this name (without `slphost_`) and these labels; `undefined` if there is none. */
  async metric(name: string, labels: Record<string, string> = {}): Promise<number | undefined> {
    const wanted = Object.entries(labels).map(([label, value]) => `${label}="${value}"`);
    const values = (await (await this.api('/metrics')).text())
      .split('\n')
      .filter((line) => line.split(/[{ ]/, 1)[0] === `slphost_${name}` && wanted.every((each) => line.includes(each)))
      .map((line) => Number(line.split(' ').at(-1)));
    return values.length === 0 ? undefined : values.reduce((a, b) => a + b);
  }

  /** Waits for a line of the log whose text matches and that has these fields, and returns it. */
  logged(pattern: RegExp, fields: Record<string, unknown> = {}): Promise<LogLine> {
    return this.until(
      () => this.lines.find((line) => matches(line, { ...fields, msg: pattern })),
      () => `no line matches ${String(pattern)} in: ${this.lines.map(({ msg }) => msg).join(' | ')}`,
    );
  }

  /** @internal */
  async until<Found>(find: () => Found | undefined, complaint: () => string): Promise<Found> {
    for (const end = performance.now() + this.patienceMs; performance.now() < end; await sleep(POLL_MS)) {
      const found = find();
      if (found) return found;
    }
    throw new Error(complaint());
  }

  #errors(): string {
    const errors = this.lines.filter(({ level }) => level === 'error').slice(-3);
    return errors.map(({ msg }) => `\nthe host logged: ${msg}`).join('');
  }
}
