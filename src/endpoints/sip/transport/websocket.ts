/** SIP over WebSocket (RFC 7118). */
import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import type { Socket } from 'node:net';
import { WebSocketServer, type WebSocket } from 'ws';
import type { ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import type { HttpRefusal } from '../../../access/browser-guard.ts';
import type { Port } from '../../../access/port.ts';
import { unmapped } from '../../../base/addresses.ts';
import { refuseUpgrade } from '../../jsip/rtc-server.ts';
import { MAX_MESSAGE_BYTES, type Bytes } from '../syntax/message.ts';
import { Connection, type ConnectionContext } from './connection.ts';

const NOT_SIP: HttpRefusal = { status: 400, text: 'this address takes WebSockets with the subprotocol sip' };
const MAX_FRAGMENTS = 256;

class WebSocketFlow extends Connection {
  readonly #ws: WebSocket;

  constructor(context: ConnectionContext, local: ListeningPoint, socket: Socket, ws: WebSocket) {
    super(context, local, socket, unmapped(socket.remoteAddress ?? ''), socket.remotePort ?? 0);
    this.#ws = ws;
    ws.on('message', (data: Buffer) => {
      const bytes = data.toString('latin1');
      this.take(bytes === '\r\n\r\n' ? undefined : bytes === '\r\n' ? '' : bytes);
    });
    ws.on('ping', () => this.take('')).on('pong', () => this.take(''));
    // ws closes the connection after any error.
    ws.on('error', () => undefined);
  }

  override get isOpen(): boolean {
    return this.#ws.readyState === this.#ws.OPEN && super.isOpen;
  }

  protected put(bytes: Bytes): void {
    const data = Buffer.from(bytes, 'latin1');
    this.#ws.send(data, { binary: !isUtf8(data) });
  }
}

/** Says why a page may not connect, if it may not. */
export type Screen = (request: IncomingMessage) => HttpRefusal | undefined;

export function serveWebSockets(
  context: ConnectionContext,
  local: ListeningPoint,
  { server, addressLimit }: Port,
  screen: Screen,
): void {
  const sockets = new WebSocketServer({
    noServer: true,
    clientTracking: false,
    maxPayload: MAX_MESSAGE_BYTES,
    maxFragments: MAX_FRAGMENTS,
    handleProtocols: () => 'sip',
  });
  server.on('request', (_, response) => response.writeHead(426, { Connection: 'close' }).end(`${NOT_SIP.text}\n`));
  server.on('upgrade', (request: IncomingMessage, socket: Socket, head: Buffer) => {
    socket.on('error', () => socket.destroy());
    const offered = request.headers['sec-websocket-protocol']?.split(',').map((name) => name.trim());
    const refusal = addressLimit.refusal(socket) ?? (offered?.includes('sip') ? screen(request) : NOT_SIP);
    if (refusal) refuseUpgrade(socket, refusal);
    else sockets.handleUpgrade(request, socket, head, (ws) => new WebSocketFlow(context, local, socket, ws));
  });
}
