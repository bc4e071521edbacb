import { STATUS_CODES, type IncomingMessage } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocketServer } from 'ws';
import type { HttpRefusal } from '../../access/browser-guard.ts';
import { useridFault, type Admission, type ClientGate } from '../../access/client-auth.ts';
import type { Port } from '../../access/port.ts';
import { Connection } from './connection.ts';
import type { Peers } from './peers.ts';

const WRONG_PATH: HttpRefusal = { status: 404, text: 'JSIP is at /rtc?userid=…' };
const NOT_AN_UPGRADE: HttpRefusal = { status: 426, text: 'this address takes WebSocket connections only' };

/** Bounds the fragments in a message. They raise no event, so the rate limit would not count them. */
const LEAST_MEAN_FRAGMENT = 256;

/** Lets clients open `/rtc?userid=…` on the port. */
export function serveRtc({ server, addressLimit }: Port, gate: ClientGate, peers: Peers): void {
  const sockets = new WebSocketServer({ noServer: true, clientTracking: false, perMessageDeflate: false });

  async function admit(request: IncomingMessage): Promise<Admission | HttpRefusal> {
    const query = queryOf(request);
    return addressLimit.refusal(request.socket) ?? (query ? gate.admit(request, query) : WRONG_PATH);
  }

  server.on('request', (request, response) => {
    const query = queryOf(request);
    const { status, text } = query ? (useridFault(query.get('userid') ?? '') ?? NOT_AN_UPGRADE) : WRONG_PATH;
    response.writeHead(status, { 'Content-Type': 'text/plain; charset=utf-8', Connection: 'close' }).end(`${text}\n`);
  });

  server.on('upgrade', (request: IncomingMessage, socket: Duplex, head: Buffer) => {
    socket.on('error', () => socket.destroy());
    void admit(request).then((admission) => {
      if ('status' in admission) return refuseUpgrade(socket, admission);
      if (!server.listening) return socket.destroy();
      const refusal = peers.refusal(admission);
      if (refusal) return refuseUpgrade(socket, { status: 503, text: refusal });
      const { frameSize } = admission.tenant.settings.clients;
      sockets.options.maxPayload = frameSize;
      sockets.options.maxFragments = Math.ceil(frameSize / LEAST_MEAN_FRAGMENT);
      sockets.handleUpgrade(request, socket, head, (ws) =>
        peers.connect(admission, new Connection(ws, { socket, frameSize })),
      );
    });
  });
}

function queryOf({ url = '' }: IncomingMessage): URLSearchParams | undefined {
  const [path, ...query] = url.split('?');
  // `+` is not read as a space: a userid has no spaces, and people do not escape the `+` of a telephone number.
  return path === '/rtc' ? new URLSearchParams(query.join('?').replaceAll('+', '%2B')) : undefined;
}

export function refuseUpgrade(socket: Duplex, { status, text }: HttpRefusal): void {
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
    `Content-Length: ${Buffer.byteLength(text) + 1}`,
    ...(status === 401 ? ['WWW-Authenticate: Bearer'] : []),
  ];
  socket.end([...head, '', `${text}\n`].join('\r\n'), () => socket.destroy());
}
