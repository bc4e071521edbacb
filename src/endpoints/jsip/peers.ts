import type { Admission } from '../../access/client-auth.ts';
import type { Timer } from '../../base/clock.ts';
import type { ListedServer } from '../../config/schema.ts';
import { showAddress } from '../../config/units.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import { CloseCode, type Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { JsipEndpoint } from './jsip-endpoint.ts';
import { ServerLink } from './server-link.ts';

export interface PeersObserver {
  /** Why the user should connect to another node, if it should. */
  refusal(userid: string): string | undefined;
  connected(user: JsipEndpoint): void;
  /** The user has restored dialogues here, and may be connected to another node. */
  expected(user: JsipEndpoint): void;
  forgotten(user: JsipEndpoint): void;
}

/** Every JSIP user and linked server that is connected, or within its reconnect grace. */
export class Peers {
  /** Returns `undefined` on a host that is not in a cluster. */
  readonly #observer: () => PeersObserver | undefined;
  readonly #context: TransportContext;
  readonly #users = new Map<string, JsipEndpoint>();
  readonly #servers = new Map<string, ServerLink>();
  #pinger: Timer | undefined;

  constructor(context: TransportContext, observer: () => PeersObserver | undefined) {
    this.#observer = observer;
    this.#context = context;
  }

  get connections(): number {
    return this.all().filter(({ connection }) => connection).length;
  }

  get awayUsers(): number {
    return [...this.#users.values()].filter(({ connection }) => !connection).length;
  }

  user(userid: string): JsipEndpoint | undefined {
    return this.#users.get(userid);
  }

  /** Why the user cannot connect now, if it cannot. */
  refusal({ userid, tenant }: Admission): string | undefined {
    if (tenant.quota.users < tenant.settings.clients.users || this.#users.has(userid))
      return this.#observer()?.refusal(userid);
    tenant.clientLimitHit('users', { userid });
    return 'the tenant has as many users as it may (clients.users)';
  }

  connect({ userid, tenant, isAuthenticated }: Admission, connection: Connection): void {
    const user = this.#users.get(userid) ?? this.#add(userid, tenant);
    user.attach(connection, isAuthenticated);
    this.#observer()?.connected(user);
  }

  /** The user of a restored dialogue. One that is not connected gets the reconnect grace. */
  expect(userid: string, tenant: Tenant): JsipEndpoint {
    const known = this.#users.get(userid);
    if (known) return known;
    const user = this.#add(userid, tenant);
    user.detach();
    this.#observer()?.expected(user);
    return user;
  }

  #add(userid: string, tenant: Tenant): JsipEndpoint {
    const user = new JsipEndpoint(this.#context, userid, tenant, (lost) => {
      this.#users.delete(userid);
      lost.tenant.quota.users--;
      this.#observer()?.forgotten(lost);
    });
    this.#users.set(userid, user);
    tenant.quota.users++;
    return user;
  }

  /** Each tenant has its own link to a server. */
  server(listed: ListedServer, tenant: Tenant): ServerLink {
    const key = `${tenant.name} ${showAddress(listed.address)}`;
    const link =
      this.#servers.get(key) ?? new ServerLink(this.#context, listed, tenant, () => this.#servers.delete(key));
    this.#servers.set(key, link);
    return link;
  }

  /** Moves the users whose domain now belongs to another tenant. Their dialogues stay with the old tenant. */
  reassign(tenants: Tenants): void {
    for (const user of this.#users.values()) {
      const [from, to] = [user.tenant, tenants.of(user.id)];
      if (from === to) continue;
      from.quota.users--;
      to.quota.users++;
      user.tenant = to;
      // Authentication with one tenant's keys is not valid for another tenant.
      if (from.settings.hasOwnAuth || to.settings.hasOwnAuth) user.disconnect(CloseCode.moved, 'connect again');
    }
  }

  startPinging(): void {
    const { clock, config } = this.#context;
    this.#pinger = clock.after(config.current.rtc.pingInterval, () => {
      for (const { connection } of this.all()) connection?.checkAlive();
      this.startPinging();
    });
  }

  async close(): Promise<void> {
    this.#pinger?.cancel();
    const all = this.all();
    const closing = all.flatMap(({ connection }) => connection?.gone ?? []);
    for (const endpoint of all) endpoint.lose(CloseCode.goingAway, 'the server is shutting down');
    await Promise.all(closing);
  }

  all(): JsipEndpoint[] {
    return [...this.#users.values(), ...this.#servers.values()];
  }
}
