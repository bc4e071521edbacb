import { createServer, STATUS_CODES, type IncomingMessage, type Server } from 'node:http';
import type { Duplex } from 'node:stream';
import { WebSocketServer } from 'ws';
import { DEFAULT_TENANT } from '../registry/tenant.ts';
import { Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import type { Peers } from './peers.ts';

const MAX_USERID_LENGTH = 256;
const HANDSHAKE_MS = 10_000;

interface HttpRefusal {
  status: number;
  text: string;
}

/** The port where clients open `/rtc?userid=…`. */
export function createRtcServer(context: TransportContext, peers: Peers): Server {
  const { config, complaints } = context;
  const sockets = new WebSocketServer({ noServer: true, clientTracking: false, perMessageDeflate: false });

  const server = createServer(
    { headersTimeout: HANDSHAKE_MS, requestTimeout: HANDSHAKE_MS, connectionsCheckingInterval: 1000 },
    (request, response) => {
      const userid = useridOf(request);
      const { status, text } =
        typeof userid === 'string' ? { status: 426, text: 'this address takes WebSocket connections only' } : userid;
      response.writeHead(status, { 'Content-Type': 'text/plain', Connection: 'close' }).end(`${text}\n`);
    },
  );

  server.on('upgrade', (request: IncomingMessage, socket: Duplex, head: Buffer) => {
    socket.on('error', () => socket.destroy());
    const userid = useridOf(request);
    if (typeof userid !== 'string') return refuse(socket, userid);
    if (!peers.hasRoomFor(userid)) {
      complaints.limitHit({ id: userid }, 'users');
      return refuse(socket, { status: 503, text: 'the server has as many users as it allows (clients.users)' });
    }
    sockets.options.maxPayload = config.current.clients.frameSize;
    sockets.handleUpgrade(request, socket, head, (ws) =>
      peers.connect(userid, DEFAULT_TENANT, new Connection(ws, socket)),
    );
  });
  return server;
}

function useridOf({ url = '' }: IncomingMessage): string | HttpRefusal {
  const [path, ...query] = url.split('?');
  if (path !== '/rtc') return { status: 404, text: 'JSIP is at /rtc?userid=…' };
  // A userid has no spaces, but a telephone number has a `+`, which people type as it is.
  const userid = new URLSearchParams(query.join('?').replaceAll('+', '%2B')).get('userid');
  if (!userid) return { status: 400, text: 'userid is missing: open /rtc?userid=alice@example.com' };
  if (userid.length > MAX_USERID_LENGTH || /\p{Cc}/u.test(userid)) {
    return { status: 400, text: `userid must be at most ${MAX_USERID_LENGTH} characters, with no control characters` };
  }
  return userid;
}

function refuse(socket: Duplex, { status, text }: HttpRefusal): void {
  const head = [
    `HTTP/1.1 ${status} ${STATUS_CODES[status]}`,
    'Connection: close',
    'Content-Type: text/plain; charset=utf-8',
  ];
  socket.end([...head, `Content-Length: ${Buffer.byteLength(text) + 1}`, '', `${text}\n`].join('\r\n'), () =>
    socket.destroy(),
  );
}
