import type { Duplex } from 'node:stream';
import { WebSocket } from 'ws';

export interface ConnectionEvents {
  frame(text: string): void;
  oversized(): void;
  closed(): void;
}

/** Holds back the sockets written to in one run of code, so that each gets one system call for all of its frames. */
export class Corks {
  readonly #held = new Set<Duplex>();

  hold(socket: Duplex): void {
    if (this.#held.has(socket)) return;
    if (this.#held.size === 0) process.nextTick(this.#release);
    this.#held.add(socket);
    socket.cork();
  }

  readonly #release = (): void => {
    for (const socket of this.#held) socket.uncork();
    this.#held.clear();
  };
}

/** RFC 6455 §7.4 */
export const CloseCode = { goingAway: 1001, policy: 1008, replaced: 4000 } as const;

/** How long a peer has to answer our closing frame. */
const CLOSING_MS = 1000;

/** One open WebSocket. */
export class Connection {
  /** Resolves when the socket is closed. */
  readonly gone: Promise<void>;
  readonly #ws: WebSocket;
  readonly #socket: Duplex;
  readonly #corks: Corks;
  #events: ConnectionEvents | undefined;
  #wasHeard = true;

  constructor(ws: WebSocket, socket: Duplex, corks: Corks) {
    this.#ws = ws;
    this.#socket = socket;
    this.#corks = corks;
    this.gone = new Promise((resolve) => ws.once('close', () => resolve()));
    ws.on('message', (data: Buffer) => {
      this.#wasHeard = true;
      this.#events?.frame(data.toString());
    });
    ws.on('pong', () => (this.#wasHeard = true));
    // ws closes the connection after any error.
    ws.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH') this.#events?.oversized();
    });
    ws.on('close', () => this.#events?.closed());
  }

  get isOpen(): boolean {
    return this.#ws.readyState === WebSocket.OPEN;
  }

  get unreadBytes(): number {
    return this.#ws.bufferedAmount;
  }

  listen(events: ConnectionEvents): void {
    this.#events = events;
  }

  send(text: string): void {
    this.#corks.hold(this.#socket);
    this.#ws.send(text);
  }

  /** Call at intervals: a connection that has been silent for a whole one, ping and all, is cut. */
  checkAlive(): void {
    if (!this.#wasHeard) return this.#ws.terminate();
    this.#wasHeard = false;
    this.#ws.ping();
  }

  /** No event follows. */
  close(code: number, reason: string): void {
    this.#events = undefined;
    this.#ws.close(code, reason);
    const timer = setTimeout(() => this.#ws.terminate(), CLOSING_MS);
    void this.gone.then(() => clearTimeout(timer));
  }
}
