import { createServer, type Server, type Socket } from 'node:net';
import { createServer as createSecureServer, Server as SecureServer } from 'node:tls';
import type { ListeningPoint, LocalSip } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { AddressLimit } from '../../../access/address-limit.ts';
import { bind, cannotListen, HANDSHAKE_MS, pem, Port } from '../../../access/port.ts';
import { unmapped } from '../../../base/addresses.ts';
import type { Clock } from '../../../base/clock.ts';
import type { LiveConfig } from '../../../config/schema.ts';
import { showAddress, type Address } from '../../../config/units.ts';
import { FairScheduler } from '../../../tenants/fair-scheduler.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Connection, ConnectionContext } from './connection.ts';
import { nameOfFlow, type Flow, type FlowEnds, type Hop, type Receiver, type TransportAddress } from './flow.ts';
import { StreamFlow } from './stream.ts';
import { UdpPort } from './udp.ts';
import { serveWebSockets, type Screen } from './websocket.ts';

const MAX_DIALLED = 10_000;

/** Every socket on which the host speaks SIP. */
export class Transports implements ConnectionContext {
  readonly clock: Clock;
  readonly receiver: Receiver;
  readonly strangers = new FairScheduler();
  readonly connections = new Set<Connection>();
  readonly connectionsByName = new Map<string, Connection>();
  readonly #local: LocalSip;
  readonly #config: LiveConfig;
  readonly #operator: Tenant;
  readonly #dialled = new Map<string, StreamFlow>();
  readonly #servers: Server[] = [];
  readonly #ports: Port[] = [];
  #udp: UdpPort | undefined;
  #isClosed = false;

  constructor(local: LocalSip, config: LiveConfig, clock: Clock, operator: Tenant, receiver: Receiver) {
    this.#local = local;
    this.#config = config;
    this.clock = clock;
    this.#operator = operator;
    this.receiver = receiver;
  }

  /** `screen` is asked about each WebSocket. */
  async open(screen: Screen): Promise<void> {
    const { sip } = this.#config.current;
    for (const point of this.#local.points)
      point.port = await this.#listen(point, sip?.[point.transport] as Address, screen);
  }

  /** New connections get the certificate that is configured now. */
  renew(): void {
    const certificate = this.#config.current.sip?.certificate;
    for (const port of this.#ports) port.renew(certificate);
    for (const server of this.#servers)
      if (certificate && server instanceof SecureServer) server.setSecureContext(pem(certificate));
  }

  pointOf(transport: string | undefined): ListeningPoint | undefined {
    return this.#local.points.find((point) => point.transport === transport);
  }

  /** The flow to send on, which may still be connecting; `undefined` if the hop cannot be reached. */
  reach({ flow, address }: Hop): Flow | undefined {
    if (this.#isClosed) return undefined;
    if (flow?.isOpen) return flow;
    if (address?.transport === 'udp') return this.#udp?.flowTo(address.host, address.port);
    return address && this.#dial(address);
  }

  /** This host's flow to that address and port. No connection is made. */
  flowBetween(ends: FlowEnds): Flow | undefined {
    return ends.local.transport === 'udp'
      ? this.#udp?.flowTo(ends.address, ends.port)
      : this.connectionsByName.get(nameOfFlow(ends));
  }

  close(): void {
    this.#isClosed = true;
    this.#udp?.close();
    for (const server of this.#servers) server.close();
    for (const connection of this.connections) connection.close();
    for (const port of this.#ports) {
      port.stopAccepting();
      port.cutAll();
    }
  }

  #dial(address: TransportAddress): Flow | undefined {
    const name = `${address.transport} ${showAddress(address)}${address.name && address.transport === 'tls' ? ` ${address.name}` : ''}`;
    const known = this.#dialled.get(name);
    const point = this.pointOf(address.transport);
    if (known?.isOpen) return known;
    if (!point || this.#dialled.size >= MAX_DIALLED) return undefined;
    const flow = StreamFlow.dial(this, point, address, this.#config.current.sip?.ca?.value, ({ message }) =>
      this.#operator.throttledLog.warn('sip unreachable', { peer: name }, `cannot reach a SIP peer: ${message}`),
    );
    this.#dialled.set(name, flow);
    void flow.gone.then(() => this.#dialled.get(name) === flow && this.#dialled.delete(name));
    return flow;
  }

  async #listen(point: ListeningPoint, address: Address, screen: Screen): Promise<number> {
    const certificate = this.#config.current.sip?.certificate;
    const key = `sip.${point.transport}`;
    if (point.transport === 'udp') {
      this.#udp = new UdpPort(point, address, this.receiver);
      return this.#udp.listen(address).catch((error: unknown) => Promise.reject(cannotListen(address, key, error)));
    }
    if (point.transport === 'tcp' || point.transport === 'tls') return bind(this.#streamServer(point), address, key);
    const port = new Port(point.transport === 'wss' ? certificate : undefined, this.#operator);
    this.#ports.push(port);
    serveWebSockets(this, point, port, screen);
    return bind(port.server, address, key);
  }

  #streamServer(point: ListeningPoint): Server {
    const certificate = point.transport === 'tls' ? this.#config.current.sip?.certificate : undefined;
    const accept = (socket: Socket): void => {
      if (limit.refusal(socket) || this.#isClosed) socket.destroy();
      else new StreamFlow(this, point, socket, unmapped(socket.remoteAddress ?? ''), socket.remotePort ?? 0);
    };
    const server = certificate
      ? createSecureServer({ ...pem(certificate), handshakeTimeout: HANDSHAKE_MS })
      : createServer();
    const limit = new AddressLimit(server, this.#operator);
    server.on(certificate ? 'secureConnection' : 'connection', accept);
    server.on('tlsClientError', (_, socket: Socket) => socket.destroy());
    this.#servers.push(server);
    return server;
  }
}
