import type { Message } from '../../../sandbox/contract/protocol/message.ts';
import { isDialogueId, isObject, syntaxFault } from '../../../sandbox/contract/protocol/syntax.ts';
import type { Clock, Timer } from '../../base/clock.ts';

/** The part of the standard `WebSocket` that is used. */
export interface Socket {
  readonly readyState?: number;
  send(text: string): void;
  close(code?: number): void;
  addEventListener(type: string, listener: (event: { data?: unknown; code?: number; message?: string }) => void): void;
}

export type SocketConstructor = new (url: string) => Socket;

export type ConnectionState = 'connected' | 'reconnecting' | 'closed';

interface LinkOptions {
  /** Called for each attempt to connect, so that the token can be fresh. */
  url: () => Promise<string>;
  WebSocket: SocketConstructor;
  clock: Pick<Clock, 'after'>;
  reconnects: boolean;
  received: (message: Message) => void;
  changed: (state: ConnectionState) => void;
}

const FIRST_RETRY_MS = 250;
const LONGEST_RETRY_MS = 5000;
const HANDSHAKE_MS = 10_000;
const MAX_WAITING = 1000;
const OPEN = 1;
/**
 * The close code for a connection that a newer connection of the user has replaced. Reconnecting would only replace
 * that connection in turn.
 */
const REPLACED = 4000;

/** A WebSocket that reconnects. Messages that are sent while it is disconnected are queued. */
export class Link {
  state: ConnectionState = 'reconnecting';
  readonly #options: LinkOptions;
  readonly #waiting = new Map<Message, string>();
  #socket: Socket | undefined;
  #retry: Timer | undefined;

  constructor(options: LinkOptions) {
    this.#options = options;
  }

  /** Makes one attempt to connect. */
  async open(): Promise<void> {
    const { url, WebSocket, clock } = this.#options;
    const address = await url();
    if (this.state === 'closed') return;
    const socket = (this.#socket = new WebSocket(address));
    const timer = clock.after(HANDSHAKE_MS, () => socket.close());
    await new Promise<void>((resolve, reject) => {
      // The address is left out, since it may hold a token.
      const fail = (cause = ''): void => reject(new Error(`cannot connect to the host${cause && `: ${cause}`}`));
      socket.addEventListener('error', ({ message }) => fail(message));
      socket.addEventListener('message', ({ data }) => this.#receive(data));
      socket.addEventListener('open', () => {
        resolve();
        this.#opened(socket);
      });
      socket.addEventListener('close', ({ code }) => {
        fail();
        if (this.#socket === socket && this.state === 'connected') this.#lost(code);
      });
    }).finally(() => timer.cancel());
  }

  /** Returns `false` if the message can be neither sent nor queued. */
  send(message: Message): boolean {
    const text = JSON.stringify(message);
    // A socket that is closing drops what it is given, and its `close` event comes only later.
    if (this.state === 'connected' && (this.#socket?.readyState ?? OPEN) === OPEN) this.#socket?.send(text);
    else if (this.state === 'closed' || this.#waiting.size >= MAX_WAITING) return false;
    else this.#waiting.set(message, text);
    return true;
  }

  withdraw(message: Message): void {
    this.#waiting.delete(message);
  }

  close(): void {
    if (this.state === 'closed') return;
    this.#retry?.cancel();
    this.#waiting.clear();
    this.#socket?.close(1000);
    this.#become('closed');
  }

  #opened(socket: Socket): void {
    if (this.state === 'closed') return;
    for (const text of this.#waiting.values()) socket.send(text);
    this.#waiting.clear();
    this.#become('connected');
  }

  #lost(code: number | undefined): void {
    if (code === REPLACED || !this.#options.reconnects) return this.close();
    this.#retryAfter(FIRST_RETRY_MS);
    this.#become('reconnecting');
  }

  /** Retries at a random time within `ms`, so that a host that restarts does not get all of its clients at once. */
  #retryAfter(ms: number): void {
    this.#retry = this.#options.clock.after(ms * (0.5 + Math.random() / 2), () => {
      this.open().catch(() => this.state === 'reconnecting' && this.#retryAfter(Math.min(2 * ms, LONGEST_RETRY_MS)));
    });
  }

  #become(state: ConnectionState): void {
    this.state = state;
    this.#options.changed(state);
  }

  #receive(data: unknown): void {
    let message: unknown;
    try {
      message = JSON.parse(String(data));
    } catch {
      return;
    }
    if (this.state !== 'closed' && isObject(message) && isDialogueId(message.DialogueID) && !syntaxFault(message))
      this.#options.received(message as Message);
  }
}
