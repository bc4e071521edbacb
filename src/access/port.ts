import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import { createServer as createSecureServer, Server as SecureServer } from 'node:https';
import type { AddressInfo, Server as Listener, Socket } from 'node:net';
import { OperatorError } from '../base/operator-error.ts';
import type { Tls } from '../config/schema.ts';
import { showAddress, type Address } from '../config/units.ts';
import type { Tenant } from '../tenants/tenant.ts';
import { AddressLimit } from './address-limit.ts';

const CAUSES: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EACCES: 'this user may not open the port',
  EADDRNOTAVAIL: 'this machine has no such address',
  ENOTFOUND: 'the host name does not resolve',
};

export const HANDSHAKE_MS = 10_000;
const REQUEST_MS = 60_000;

export const pem = ({ cert, key }: NonNullable<Tls>) => ({ cert: cert.value, key: key.value });

/** `key` is the configuration key of the address, for the error message. */
export function cannotListen(address: Address, key: string, error: unknown): OperatorError {
  const { code = '', message } = error as NodeJS.ErrnoException;
  return new OperatorError(`cannot listen on ${showAddress(address)} (${key}): ${CAUSES[code] ?? message}`);
}

/** Returns the port that was actually bound. */
export async function bind(server: Listener, address: Address, key: string): Promise<number> {
  try {
    await once(server.listen({ ...address, backlog: 4096 }), 'listening');
  } catch (error) {
    throw cannotListen(address, key, error);
  }
  // Accepting can fail, as when no file descriptor is left. The port stays open.
  server.on('error', () => undefined);
  return (server.address() as AddressInfo).port;
}

/** A port that speaks HTTP, or HTTPS. */
export class Port {
  readonly server: Server;
  readonly addressLimit: AddressLimit;
  /** Every open socket, including those still in a handshake, which the server itself would not close. */
  readonly #sockets = new Set<Socket>();

  constructor(tls: Tls, operator: Tenant) {
    const times = { headersTimeout: HANDSHAKE_MS, requestTimeout: REQUEST_MS, connectionsCheckingInterval: 1000 };
    this.server = tls
      ? createSecureServer({ ...times, ...pem(tls), handshakeTimeout: HANDSHAKE_MS })
      : createServer(times);
    this.addressLimit = new AddressLimit(this.server, operator);
    this.server.on('connection', (socket) => this.#sockets.add(socket.on('close', () => this.#sockets.delete(socket))));
  }

  /** Returns the URL, with the port that was actually bound. `key` is the configuration key, for errors. */
  async listen(scheme: 'http' | 'ws', address: Address, key: string): Promise<string> {
    const { server } = this;
    const port = await bind(server, address, key);
    return `${scheme}${server instanceof SecureServer ? 's' : ''}://${showAddress({ ...address, port })}`;
  }

  /** New connections get this certificate. */
  renew(tls: Tls): void {
    if (tls && this.server instanceof SecureServer) this.server.setSecureContext(pem(tls));
  }

  stopAccepting(): void {
    this.server.close();
  }

  cutAll(): void {
    for (const socket of this.#sockets) socket.destroy();
  }
}
