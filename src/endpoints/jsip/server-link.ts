import { WebSocket } from 'ws';
import type { Timer } from '../../base/clock.ts';
import type { ListedServer } from '../../config/schema.ts';
import { showAddress } from '../../config/units.ts';
import type { PeerSnapshot } from '../../dialogue/interfaces.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { JsipEndpoint } from './jsip-endpoint.ts';

const FIRST_RETRY_MS = 100;
const LONGEST_RETRY_MS = 2000;

/** Another JSIP server, to which we are a client. A link that breaks is dialled again while it has dialogues. */
export class ServerLink extends JsipEndpoint {
  protected override readonly isTrusted = true;
  readonly #context: TransportContext;
  readonly #url: string;
  readonly #headers: Record<string, string>;
  #dialling: WebSocket | undefined;
  #retry: Timer | undefined;
  #hasConnected = false;

  /** Our userid on the other server is the tenant's home domain. */
  constructor(context: TransportContext, { address, tls, token }: ListedServer, tenant: Tenant, lost: () => void) {
    super(context, showAddress(address), tenant, () => {
      this.#stopDialling();
      lost();
    });
    this.#context = context;
    this.#url = `${tls ? 'wss' : 'ws'}://${this.id}/rtc?userid=${encodeURIComponent(tenant.settings.homeDomain)}`;
    this.#headers = token ? { Authorization: `Bearer ${token.value.replace(/[^!-~]/g, '')}` } : {};
    this.#dial(FIRST_RETRY_MS);
  }

  override get isInClear(): boolean {
    return !this.#url.startsWith('wss:');
  }

  override snapshot(): PeerSnapshot {
    return { ...super.snapshot(), kind: 'server' };
  }

  /** For a link that has restored dialogues: it is dialled until the reconnect grace ends. */
  expectCalls(): void {
    if (!this.#hasConnected) super.detach();
    this.#hasConnected = true;
  }

  override detach(): void {
    super.detach();
    if (this.dialogueCount === 0) this.lose();
    else this.#dialLater(FIRST_RETRY_MS);
  }

  #dial(retryMs: number): void {
    const ws = new WebSocket(this.#url, {
      headers: this.#headers,
      maxPayload: this.tenant.settings.clients.frameSize,
      perMessageDeflate: false,
      handshakeTimeout: this.#context.config.current.jsip.transTimer,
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
      this.tenant.throttledLog.warn(
        'unreachable',
        { server: this.id },
        `cannot reach a listed server: ${error.message}`,
      );
      // A server that we have never reached has no calls to preserve, so it is not dialled again.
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
