import { WebSocket } from 'ws';
import type { Timer } from '../clock.ts';
import { Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { Remote } from './remote.ts';

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 2000;

/** Another JSIP server, to which we are a client. A link that breaks is dialled again while it has dialogues. */
export class ServerLink extends Remote {
  readonly #context: TransportContext;
  readonly #url: string;
  #dialling: WebSocket | undefined;
  #retry: Timer | undefined;
  #hasConnected = false;

  /** `address` is `host:port`; `userid` is our own name over there. */
  constructor(context: TransportContext, address: string, tenant: string, userid: string, lost: () => void) {
    super(context, address, tenant, () => {
      this.#stopDialling();
      lost();
    });
    this.#context = context;
    this.#url = `ws://${address}/rtc?userid=${encodeURIComponent(userid)}`;
    this.#dial(FIRST_RETRY_MS);
  }

  protected override detach(): void {
    super.detach();
    if (this.dialogues.size === 0) this.lose();
    else this.#dialLater(FIRST_RETRY_MS);
  }

  #dial(retryMs: number): void {
    const { config, complaints } = this.#context;
    const { clients, jsip } = config.current;
    const ws = new WebSocket(this.#url, {
      maxPayload: clients.frameSize,
      perMessageDeflate: false,
      handshakeTimeout: jsip.transTimer,
    });
    this.#dialling = ws;
    ws.once('open', () => {
      this.#dialling = undefined;
      this.#hasConnected = true;
      this.attach(new Connection(ws));
    });
    ws.on('error', (error) => {
      if (this.#dialling !== ws) return;
      this.#dialling = undefined;
      complaints.unreachable(this, error);
      // A server that was never there has no calls to wait for.
      if (this.#hasConnected) this.#dialLater(Math.min(2 * retryMs, LONGEST_RETRY_MS));
      else this.lose();
    });
  }

  #dialLater(ms: number): void {
    this.#retry = this.#context.clock.after(ms, () => this.#dial(ms));
  }

  #stopDialling(): void {
    const ws = this.#dialling;
    this.#dialling = undefined;
    this.#retry?.cancel();
    ws?.terminate();
  }
}
