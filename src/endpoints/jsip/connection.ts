import type { Duplex } from 'node:stream';
import { WebSocket } from 'ws';
import { readPlainFrames } from './plain-frames.ts';
import { writeTextFrames } from './text-frames.ts';

export interface ConnectionEvents {
  /** `undefined` stands for a ping or a pong. */
  frame(text: string | undefined): void;
  oversized(): void;
  /** `unreadBytes` may have changed. */
  written(): void;
  closed(): void;
}

/** RFC 6455 §7.4 */
export const CloseCode = { goingAway: 1001, policy: 1008, replaced: 4000, moved: 4001 } as const;

/** How long a peer has to answer our closing frame. */
const CLOSING_MS = 1000;

/** One open WebSocket. */
export class Connection {
  /** The connections that have unsent frames. */
  static readonly #waiting: Connection[] = [];
  /** Resolves when the socket is closed. */
  readonly gone: Promise<void>;
  readonly #ws: WebSocket;
  readonly #socket: Duplex | undefined;
  readonly #pauses = new Set<Promise<void>>();
  #unsent: string[] = [];
  #events: ConnectionEvents | undefined;
  #wasHeard = true;

  /** `served` is given when we are the server. We then read and write most frames directly on the socket. */
  constructor(ws: WebSocket, served?: { socket: Duplex; frameSize: number }) {
    this.#ws = ws;
    this.#socket = served?.socket;
    this.gone = new Promise((resolve) => ws.once('close', () => resolve()));
    const heard = (text?: string): void => {
      this.#wasHeard = true;
      this.#events?.frame(text);
    };
    if (served) readPlainFrames(served.socket.on('drain', this.#written), served.frameSize, heard);
    ws.on('message', (data: Buffer) => heard(data.toString()));
    // `ws` has answered with a pong, which counts as unread output like any other frame.
    ws.on('ping', () => {
      this.#events?.frame(undefined);
      this.#written();
    });
    ws.on('pong', () => heard());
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

  /** Frames sent in one synchronous run of code go out in one write. */
  send(text: string): void {
    if (this.#unsent.push(text) === 1 && Connection.#waiting.push(this) === 1)
      void Promise.resolve().then(Connection.#flushAll);
  }

  static #flushAll = (): void => {
    for (const connection of Connection.#waiting.splice(0)) connection.#flush();
  };

  #flush(): void {
    const texts = this.#unsent;
    this.#unsent = [];
    if (texts.length === 0 || !this.isOpen) return;
    if (this.#socket) writeTextFrames(this.#socket, texts);
    else for (const text of texts) this.#ws.send(text, this.#written);
    this.#written();
  }

  readonly #written = (): void => this.#events?.written();

  /** Reads no more until the promise resolves. Frames that have been read already still arrive. */
  pause(until: Promise<void>): void {
    if (this.#pauses.has(until)) return;
    this.#pauses.add(until);
    this.#ws.pause();
    void until.then(() => {
      this.#pauses.delete(until);
      this.#wasHeard = true;
      if (this.#pauses.size === 0) this.#ws.resume();
    });
  }

  /** Call at intervals. Pings the peer, and cuts the connection if the peer was silent for the whole last interval. */
  checkAlive(): void {
    if (this.#pauses.size > 0) return;
    if (!this.#wasHeard) return this.#ws.terminate();
    this.#wasHeard = false;
    this.#ws.ping();
  }

  /** Closes the connection, and reports no more events. */
  close(code: number, reason: string): void {
    this.#events = undefined;
    this.dismiss(code, reason);
  }

  /** Starts the closing handshake, but still delivers the frames that the peer sent before it saw our close. */
  dismiss(code: number, reason: string): void {
    this.#flush();
    this.#ws.close(code, reason);
    const timer = setTimeout(() => this.#ws.terminate(), CLOSING_MS);
    void this.gone.then(() => clearTimeout(timer));
  }
}
