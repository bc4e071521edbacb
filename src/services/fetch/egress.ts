import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import type { LookupFunction } from 'node:net';
import type { Readable } from 'node:stream';
import { Agent, type Dispatcher } from 'undici';
import { isPublic } from '../../base/addresses.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { ServiceError } from '../service.ts';

export type Resolver = (hostname: string) => Promise<LookupAddress[]>;

const systemResolver: Resolver = (hostname) => lookup(hostname, { all: true });

/** Makes the requests that a tenant may make. */
export interface HttpDispatcher {
  /** Throws if the URL is not in the tenant's egress. */
  dispatcher(tenant: Tenant, url: URL): { request(options: HttpRequest): Promise<HttpResponse> };
  close(): Promise<void>;
}

export interface HttpRequest {
  origin: string;
  path: string;
  method: string;
  /** Names and values in turn. */
  headers: string[];
  body: Buffer | null;
  signal: AbortSignal;
}

export interface HttpResponse {
  statusCode: number;
  headers: Record<string, string | string[] | undefined>;
  body: Readable;
}

/**
 * Restricts where a tenant's plugins may connect. A name's addresses are checked in the socket's own look-up, so no
 * second look-up can give another answer. An origin that is an IP address needs no check: the operator wrote it.
 */
export class Egress implements HttpDispatcher {
  readonly #resolve: Resolver;
  /** One pool for each tenant and value of `private`, so that no connection is reused under other rules. */
  readonly #agents = new Map<string, Agent>();
  /** One look-up for a name at a time: each takes a thread that the whole host shares. */
  readonly #lookups = new Map<string, Promise<LookupAddress[]>>();

  constructor(resolve = systemResolver) {
    this.#resolve = resolve;
  }

  dispatcher(tenant: Tenant, { origin, protocol }: URL): Dispatcher {
    const entry = /^https?:$/.test(protocol) && tenant.settings.egress.find((listed) => listed.origin === origin);
    if (!entry) {
      const where = origin === 'null' ? protocol : origin;
      throw new ServiceError('TypeError', `${where.slice(0, 300)} is not in the tenant's egress`, 'egress');
    }
    const key = `${tenant.name} ${String(entry.private)}`;
    const agent = this.#agents.get(key) ?? new Agent({ connect: { lookup: this.#lookup(entry.private) } });
    this.#agents.set(key, agent);
    return agent;
  }

  async close(): Promise<void> {
    await Promise.all([...this.#agents.values()].map((agent) => agent.destroy()));
  }

  #lookup(mayBePrivate: boolean): LookupFunction {
    return (hostname, { all }, done) => {
      this.#addresses(hostname, mayBePrivate).then(
        (found) => (all ? done(null, found) : done(null, found[0]?.address ?? '', found[0]?.family)),
        (error: unknown) => done(error as Error, ''),
      );
    };
  }

  async #addresses(hostname: string, mayBePrivate: boolean): Promise<LookupAddress[]> {
    const pending =
      this.#lookups.get(hostname) ?? this.#resolve(hostname).finally(() => this.#lookups.delete(hostname));
    this.#lookups.set(hostname, pending);
    const found = await pending;
    if (found.length === 0) throw new ServiceError('TypeError', `${hostname} has no address`);
    if (mayBePrivate || found.every(({ address }) => isPublic(address))) return found;
    const problem = `${hostname} has a private address, and its entry in egress does not say private: true`;
    throw new ServiceError('TypeError', problem, 'egress');
  }
}
