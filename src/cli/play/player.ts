import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import type { WebSocket } from 'ws';
import { isObject } from '../../../sandbox/contract/protocol/syntax.ts';
import type { Script } from './script.ts';

type Headers = Record<string, unknown>;

export interface Mismatch {
  /** Counts from 1. The number after the last step stands for a message that came after the script's end. */
  step: number;
  wanted: Headers | undefined;
  got: Headers | undefined;
  /** Why no message came. */
  cause?: string;
}

export type Watcher = (direction: 'sent' | 'received', message: Headers) => void;

/** After its last step, a script waits this long for messages that it has not expected. */
const LINGER_MS = 300;
const MAX_UNREAD = 10_000;

/** Plays scripts on one WebSocket. */
export class Player {
  readonly #ws: WebSocket;
  readonly #watch: Watcher;
  readonly #inbox: Headers[] = [];
  #wake = (): void => undefined;
  #closure: string | undefined;

  constructor(ws: WebSocket, watch: Watcher) {
    this.#ws = ws;
    this.#watch = watch;
    ws.on('error', () => undefined);
    ws.on('message', (data: Buffer) => {
      const message = parse(data.toString());
      watch('received', message);
      if (this.#inbox.push(message) > MAX_UNREAD) ws.terminate();
      this.#wake();
    });
    ws.on('close', (code) => {
      this.#closure = `the connection was closed with ${code}`;
      this.#wake();
    });
  }

  /** `patienceMs` is the wait of a step that has no `timeout`. */
  async play({ steps }: Script, patienceMs: number): Promise<Mismatch | undefined> {
    const variables = new Map<string, unknown>();
    for (const [index, { type, value = {}, timeout, vars, option }] of steps.entries()) {
      if (type === 'end') return undefined;
      const step = index + 1;
      if (type === 'send') {
        if (timeout) await sleep(timeout);
        if (this.#closure) return { step, wanted: undefined, got: undefined, cause: this.#closure };
        const filled = Object.entries(vars).map(([header, name]) => [header, variables.get(name)] as const);
        this.#send({ ...value, ...Object.fromEntries(filled) });
        continue;
      }
      const ms = timeout ?? patienceMs;
      const got = await this.#next(ms);
      if (!got && option) continue;
      if (!got) return { step, wanted: value, got, cause: this.#closure ?? `nothing came within ${ms} ms` };
      if (differing(value, got).length > 0) return { step, wanted: value, got };
      for (const [name, header] of Object.entries(vars)) variables.set(name, got[header]);
    }
    const extra = await this.#next(LINGER_MS);
    return extra && { step: steps.length + 1, wanted: undefined, got: extra };
  }

  close(): void {
    this.#ws.close();
    setTimeout(() => this.#ws.terminate(), 1000).unref();
  }

  #send(message: Headers): void {
    this.#watch('sent', message);
    this.#ws.send(JSON.stringify(message));
  }

  async #next(ms: number): Promise<Headers | undefined> {
    if (this.#inbox.length === 0 && !this.#closure) {
      await new Promise<void>((resolve) => {
        const timer = setTimeout(resolve, ms);
        this.#wake = () => {
          clearTimeout(timer);
          resolve();
        };
      });
    }
    return this.#inbox.shift();
  }
}

export function differing(wanted: Headers, got: Headers): string[] {
  return Object.keys(wanted).filter((header) => !isDeepStrictEqual(wanted[header], got[header]));
}

function parse(text: string): Headers {
  try {
    const value: unknown = JSON.parse(text);
    if (isObject(value)) return value;
  } catch {
    // The text is shown unparsed.
  }
  return { Type: '(not JSIP)', Body: text };
}
