import { AssertionError } from 'node:assert';
import { once } from 'node:events';
import { inspect } from 'node:util';
import { WebSocket, type ClientOptions } from 'ws';
import type { Message, Method, Request, Response } from '../../../sandbox/contract/protocol/message.ts';
import { matches } from './match.ts';

/** JSIP headers, as they are on the wire. */
export type Headers = Record<string, unknown>;

type InDialogue = Pick<Message, 'DialogueID'>;

/** How long a wait may take, in real time. It only decides how soon a failing test reports its failure. */
export const DEFAULT_PATIENCE_MS = 4000;

const show = (value: unknown): string => inspect(value, { depth: 6, breakLength: Infinity });

let lastDialogue = 0;

/** A JSIP user on a real socket. It sends only what it is told to, and keeps what it receives in its inbox. */
export class Party {
  readonly id: string;
  /** What has arrived and has not been taken by {@link next}. */
  inbox: Message[] = [];
  /** Sees each message first. If it returns a truthy value, the message does not go into the inbox. */
  onMessage: ((message: Message) => unknown) | undefined;
  readonly closed: Promise<{ code: number; reason: string }>;
  /** @internal */
  readonly ws: WebSocket;
  /** @internal The number of messages sent. */
  sent = 0;
  /** @internal */
  patienceMs = DEFAULT_PATIENCE_MS;
  /** @internal Adds to the error when a message is not the one that was wanted. */
  explain = (): string => '';
  readonly #waiting: ((message: Message) => void)[] = [];

  /** @internal */
  static async connect(url: string, userid: string, options: ClientOptions = {}): Promise<Party> {
    const ws = new WebSocket(`${url}${url.includes('?') ? '&' : '?'}userid=${encodeURIComponent(userid)}`, options);
    const party = new Party(ws, userid);
    await once(ws, 'open');
    return party;
  }

  /** @internal */
  constructor(ws: WebSocket, id: string) {
    this.ws = ws;
    this.id = id;
    this.closed = new Promise((resolve) => ws.on('close', (code, reason) => resolve({ code, reason: String(reason) })));
    ws.on('error', () => undefined);
    ws.on('message', (data: Buffer) => {
      const message = JSON.parse(data.toString()) as Message;
      if (this.onMessage?.(message)) return;
      const deliver = this.#waiting.shift();
      if (deliver) deliver(message);
      else this.inbox.push(message);
    });
  }

  /** Sends a message, or any text, as it is. */
  send<Sent extends Headers | string>(message: Sent): Sent {
    this.sent++;
    this.ws.send(typeof message === 'string' ? message : JSON.stringify(message));
    return message;
  }

  /** Starts a dialogue with an SLP. The Request-URI is `bob@x` unless `headers` has one. */
  start(Type: Method, slp: string | undefined, headers: Headers = {}): Request {
    const To = (headers['Request-URI'] ?? 'bob@x') as string;
    const Router = slp && `host.test;type=${slp}`;
    const DialogueID = `d${++lastDialogue}`;
    return this.send({ Type, 'Request-URI': To, From: this.id, To, DialogueID, CSeq: 1, Router, ...headers });
  }

  /** Sends a request in the dialogue of an earlier message. */
  follow({ DialogueID }: InDialogue, Type: Method, CSeq: number, headers: Headers = {}): Request {
    return this.send({ Type, 'Request-URI': 'any text', From: this.id, To: 'any text', DialogueID, CSeq, ...headers });
  }

  answer({ From, To, DialogueID, CSeq }: Message, Code: number, headers: Headers = {}): Response {
    return this.send({ Type: 'RESPONSE', Code, From, To, DialogueID, CSeq, ...headers });
  }

  /**
   * The next message, which must have these headers. A `RegExp` tests a header, and `undefined` requires its absence.
   */
  async next(wanted: Headers = {}): Promise<Message> {
    const message = this.inbox.shift() ?? (await this.#arrival());
    if (message && matches(message, wanted)) return message;
    throw new AssertionError({
      message: `${this.id} wanted ${show(wanted)}, and got ${message ? show(message) : 'nothing'}${this.explain()}`,
      actual: message,
      expected: { ...message, ...wanted },
    });
  }

  /** Sends a MESSAGE to an SLP, and returns its response. */
  async ask(slp: string | undefined, Body?: unknown, headers: Headers = {}): Promise<Response> {
    const { DialogueID } = this.start('MESSAGE', slp, { Body, ...headers });
    return (await this.next({ Type: 'RESPONSE', DialogueID })) as Response;
  }

  /** Calls another party through an SLP, up to the ACK. Returns the INVITE of each leg. */
  async call(callee: Party, slp: string, headers: Headers = {}): Promise<{ a: Request; b: Request }> {
    const a = this.start('INVITE', slp, { 'Request-URI': callee.id, Body: 'offer', ...headers });
    const b = (await callee.next({ Type: 'INVITE' })) as Request;
    callee.answer(b, 200, { Body: 'answer' });
    await this.next({ Code: 200, CSeq: a.CSeq });
    this.follow(a, 'ACK', a.CSeq + 1, { RelatedID: a.CSeq });
    await callee.next({ Type: 'ACK' });
    return { a, b };
  }

  /** @internal Resolves when the host has read all that we have sent, and we have read all that it wrote until then. */
  async flush(): Promise<void> {
    const { ws } = this;
    if (ws.readyState !== WebSocket.OPEN || ws.isPaused) return;
    ws.ping();
    await new Promise<void>((resolve) => {
      const done = (): void => {
        ws.off('pong', done).off('close', done);
        resolve();
      };
      ws.on('pong', done).on('close', done);
    });
  }

  /** Closes the socket. The party's dialogues last for the reconnect grace. */
  async close(): Promise<void> {
    this.ws.close();
    await this.closed;
  }

  #arrival(): Promise<Message | undefined> {
    return new Promise((resolve) => {
      const deliver = (message: Message): void => {
        clearTimeout(timer);
        resolve(message);
      };
      const timer = setTimeout(() => {
        this.#waiting.splice(this.#waiting.indexOf(deliver), 1);
        resolve(undefined);
      }, this.patienceMs);
      this.#waiting.push(deliver);
    });
  }
}
