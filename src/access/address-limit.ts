import type { Server, Socket } from 'node:net';
import { clientNetwork } from '../base/addresses.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { HttpRefusal } from './browser-guard.ts';

/** This many connections past the limit are kept long enough to be told why they are refused. */
const MAX_EXPLAINED_REFUSALS = 16;

const TOO_MANY: HttpRefusal = { status: 429, text: 'too many connections from your address (clients.connections)' };

/** Limits each address to `clients.connections` on one port, from the moment that a socket is accepted. */
export class AddressLimit {
  readonly #counts = new Map<string, number>();
  /** The connections over the limit, by remote address and port, which a TLS socket shares with its TCP socket. */
  readonly #excess = new Set<string>();

  /** The tenant of a new connection is not known yet, so limit hits are counted against the operator's tenant. */
  constructor(server: Server, operator: Tenant) {
    server.on('connection', (socket: Socket) => {
      const address = clientNetwork(socket.remoteAddress ?? '');
      const end = endOf(socket);
      const excess = this.#count(address, 1) - operator.settings.clients.connections;
      socket.once('close', () => {
        this.#count(address, -1);
        this.#excess.delete(end);
      });
      if (excess <= 0) return;
      operator.clientLimitHit('connections', { address });
      if (excess > MAX_EXPLAINED_REFUSALS) socket.destroy();
      else this.#excess.add(end);
    });
  }

  refusal(socket: Socket): HttpRefusal | undefined {
    return this.#excess.size > 0 && this.#excess.has(endOf(socket)) ? TOO_MANY : undefined;
  }

  #count(address: string, change: number): number {
    const count = (this.#counts.get(address) ?? 0) + change;
    if (count === 0) this.#counts.delete(address);
    else this.#counts.set(address, count);
    return count;
  }
}

const endOf = ({ remoteAddress, remotePort }: Socket): string => `${remoteAddress} ${remotePort}`;
