import {
  startsDialogue,
  type Message,
  type Method,
  type Request,
  type Response,
} from '../../../sandbox/contract/protocol/message.ts';
import { systemClock, type Clock, type Timer } from '../../base/clock.ts';
import { Call, DEFAULT_EXPIRE_S, type CallContext } from './call.ts';
import { headersOf, incoming, type Content, type IncomingRequest } from './content.ts';
import { Emitter } from './emitter.ts';
import { Link, type ConnectionState, type SocketConstructor } from './link.ts';
import { Transactions } from './transactions.ts';

export interface ClientOptions {
  /** Such as `ws://127.0.0.1:8080/rtc`. */
  url: string;
  userid: string;
  /** A JWT, or a function that returns a JWT for each attempt to connect. */
  token?: string | (() => string | Promise<string>);
  /** Whether a connection that breaks is opened again. By default it is. */
  reconnect?: boolean;
  /** How long calls are kept without a connection. By default 30,000 ms, like the host's `jsip.reconnectGrace`. */
  graceMs?: number;
  /** When a request gets a local 408. By default 32,000 ms, and for an INVITE 180,000 ms after its last response. */
  timeoutMs?: number;
  /** A `WebSocket` class to use in the place of the platform's. */
  WebSocket?: SocketConstructor;
  /** @internal */
  clock?: Pick<Clock, 'after'>;
}

export interface RequestOptions extends Content {
  /** The SLP to go through. Without it, the host chooses. */
  slp?: string;
}

export interface ClientEvents {
  /** A call for this user. With no listener it is answered 480. */
  call: Call;
  /** Any other request that starts a dialogue, or a NOTIFY. With no listener it is answered 405. */
  request: IncomingRequest;
  state: ConnectionState;
}

/** A JSIP user. */
export class Client extends Emitter<ClientEvents> {
  readonly userid: string;
  readonly #context: CallContext;
  readonly #graceMs: number;
  readonly #calls = new Map<string, Call>();
  readonly #prefix = Array.from(crypto.getRandomValues(new Uint32Array(2)), (part) => part.toString(36)).join('');
  #lastDialogue = 0;
  #grace: Timer | undefined;

  /** @internal */
  constructor(options: ClientOptions & { WebSocket: SocketConstructor }) {
    super();
    const { userid, WebSocket, clock = systemClock, reconnect = true, graceMs = 30_000, timeoutMs } = options;
    const link = new Link({
      url: () => addressOf(options),
      WebSocket,
      clock,
      reconnects: reconnect,
      received: (message) => this.#receive(message),
      changed: (state) => this.#changed(state),
    });
    this.userid = userid;
    this.#graceMs = graceMs;
    this.#context = {
      link,
      clock,
      transactions: new Transactions(link, clock),
      timeoutMs: timeoutMs ?? 32_000,
      inviteTimeoutMs: timeoutMs ?? 180_000,
      forget: ({ invite }) => this.#calls.delete(invite.DialogueID),
    };
  }

  get state(): ConnectionState {
    return this.#context.link.state;
  }

  /** @internal */
  async open(): Promise<this> {
    await this.#context.link.open();
    return this;
  }

  /** Sends a request outside any call. Resolves to its final response, whatever the code. */
  request(
    method: 'MESSAGE' | 'OPTIONS' | 'SUBSCRIBE' | 'REGISTER',
    to: string,
    options?: RequestOptions,
  ): Promise<Response> {
    return this.#context.transactions.start(this.#first(method, to, options), this.#context.timeoutMs);
  }

  /** Places a call. The header `Expire` sets its session's interval in seconds. */
  call(to: string, options?: RequestOptions): Call {
    const invite = { Expire: DEFAULT_EXPIRE_S, ...this.#first('INVITE', to, options) };
    const call = new Call(this.#context, invite, true);
    this.#calls.set(invite.DialogueID, call);
    return call;
  }

  /** Hangs up every call, and disconnects for good. */
  close(): void {
    for (const call of [...this.#calls.values()]) call.hangUp();
    this.#context.link.close();
  }

  #first(Type: Method, To: string, options: RequestOptions = {}): Request {
    const Router = options.slp && `host;type=${options.slp}`;
    const DialogueID = `${this.#prefix}-${++this.#lastDialogue}`;
    return { 'Request-URI': To, From: this.userid, To, Router, ...headersOf(options), Type, DialogueID, CSeq: 1 };
  }

  #receive(message: Message): void {
    const { link, transactions } = this.#context;
    if (message.Type === 'RESPONSE') return transactions.receive(message);
    const known = this.#calls.get(message.DialogueID);
    if (known) return known.receive(message);
    if (message.Type === 'INVITE') {
      const call = new Call(this.#context, message, false);
      this.#calls.set(message.DialogueID, call);
      if (!this.emit('call', call)) call.reject(480);
    } else if (message.Type !== 'ACK') {
      const request = incoming(link, message);
      if (!startsDialogue(message.Type) && message.Type !== 'NOTIFY') request.respond(481);
      else if (!this.emit('request', request)) request.respond(405);
    }
  }

  #changed(state: ConnectionState): void {
    const { clock, transactions } = this.#context;
    const abandonCalls = (): void => {
      for (const call of [...this.#calls.values()]) call.abandon();
    };
    this.#grace?.cancel();
    if (state === 'reconnecting') this.#grace = clock.after(this.#graceMs, abandonCalls);
    if (state === 'closed') {
      abandonCalls();
      transactions.failAll('The client is closed');
    }
    this.emit('state', state);
  }
}

async function addressOf({ url, userid, token }: ClientOptions): Promise<string> {
  const jwt = typeof token === 'function' ? await token() : token;
  const query = `userid=${encodeURIComponent(userid)}${jwt ? `&token=${encodeURIComponent(jwt)}` : ''}`;
  return `${url}${url.includes('?') ? '&' : '?'}${query}`;
}
