import { createSocket, type Socket } from 'node:dgram';
import { lookup } from 'node:dns/promises';
import { once } from 'node:events';
import { isIP, isIPv6 } from 'node:net';
import type { ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import { unmapped } from '../../../base/addresses.ts';
import type { Address } from '../../../config/units.ts';
import type { Bytes } from '../syntax/message.ts';
import type { Flow, Receiver } from './flow.ts';

/** The socket buffer holds what arrives while the host is busy. The kernel may grant less (`net.core.rmem_max`). */
const SOCKET_BUFFER = 4 * 2 ** 20;

const nothing = (): void => undefined;

export class UdpPort {
  readonly local: ListeningPoint;
  readonly #socket: Socket;
  readonly #family: 4 | 6;
  #isClosed = false;

  constructor(local: ListeningPoint, { host }: Address, receiver: Receiver) {
    this.local = local;
    this.#family = isIPv6(host) ? 6 : 4;
    this.#socket = createSocket({
      type: `udp${this.#family}`,
      recvBufferSize: SOCKET_BUFFER,
      sendBufferSize: SOCKET_BUFFER,
      lookup: (name, _, found) => this.#resolve(name, found),
    });
    this.#socket.on('message', (data, { address, port }) => {
      const bytes = data.toString('latin1');
      // Anything else is a keep-alive: line ends, zeros, or STUN.
      if (port !== 0 && /^[\r\n]*[!-~]/.test(bytes)) receiver.message(bytes, this.flowTo(unmapped(address), port));
    });
  }

  /** Returns the port that was actually bound. */
  async listen({ host, port }: Address): Promise<number> {
    const socket = this.#socket;
    // With our own `lookup`, the socket may be bound, or have failed, before `bind` returns.
    const listening = once(socket, 'listening');
    socket.bind(port, host);
    await listening;
    socket.on('error', nothing);
    return socket.address().port;
  }

  flowTo(address: string, port: number): Flow {
    return new UdpFlow(this, address, port);
  }

  send(bytes: Bytes, { address, port }: Flow, failed?: () => void): void {
    if (this.#isClosed) return;
    this.#socket.send(Buffer.from(bytes, 'latin1'), port, address, failed && ((error) => error && failed()));
  }

  close(): void {
    this.#isClosed = true;
    this.#socket.close();
  }

  #resolve(name: string, found: (error: Error | null, address: string, family: number) => void): void {
    const family = this.#family;
    const give = (address: string): void =>
      found(null, family === 6 && !isIPv6(address) ? `::ffff:${address}` : address, family);
    if (isIP(name) !== 0) return give(name);
    // Only the address to listen on can be a name.
    lookup(name, { family: family === 4 ? 4 : 0 }).then(
      ({ address }) => give(address),
      (error: unknown) => found(error as Error, '', family),
    );
  }
}

class UdpFlow implements Flow {
  readonly address: string;
  readonly port: number;
  readonly #udp: UdpPort;

  constructor(udp: UdpPort, address: string, port: number) {
    this.#udp = udp;
    this.address = address;
    this.port = port;
  }

  get local(): ListeningPoint {
    return this.#udp.local;
  }

  get isOpen(): boolean {
    return true;
  }

  send(bytes: Bytes, failed?: () => void): void {
    this.#udp.send(bytes, this, failed);
  }

  claim(): () => void {
    return nothing;
  }
}
