import type { Admission } from '../access/client-auth.ts';
import type { Timer } from '../clock.ts';
import type { ListedServer } from '../config/schema.ts';
import { showAddress } from '../config/units.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tenants } from '../tenants/tenants.ts';
import { CloseCode, type Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { Remote } from './remote.ts';
import { ServerLink } from './server-link.ts';

export interface PeersWatcher {
  /** Why the user should connect to another node, if it should. */
  refusal(userid: string): string | undefined;
  connected(user: Remote): void;
  forgotten(user: Remote): void;
}

/** Every user and linked server that the host knows, connected or within its grace. */
export class Peers {
  watcher: PeersWatcher | undefined;
  readonly #context: TransportContext;
  readonly #users = new Map<string, Remote>();
  readonly #servers = new Map<string, ServerLink>();
  #pinger: Timer | undefined;

  constructor(context: TransportContext) {
    this.#context = context;
  }

  get connections(): number {
    return this.all().filter(({ connection }) => connection).length;
  }

  get awayUsers(): number {
    return [...this.#users.values()].filter(({ connection }) => !connection).length;
  }

  user(userid: string): Remote | undefined {
    return this.#users.get(userid);
  }

  /** Why the user cannot connect now, if it cannot. */
  refusal({ userid, tenant }: Admission): string | undefined {
    if (tenant.users < tenant.settings.clients.users || this.#users.has(userid)) return this.watcher?.refusal(userid);
    tenant.clientLimitHit('users', { userid });
    return 'the tenant has as many users as it may (clients.users)';
  }

  connect({ userid, tenant, isAuthenticated }: Admission, connection: Connection): void {
    let user = this.#users.get(userid);
    if (!user) {
      user = new Remote(this.#context, userid, tenant, (lost) => {
        this.#users.delete(userid);
        lost.tenant.users--;
        this.watcher?.forgotten(lost);
      });
      this.#users.set(userid, user);
      tenant.users++;
    }
    user.attach(connection, isAuthenticated);
    this.watcher?.connected(user);
  }

  /** Each tenant has its own link to a server. */
  server(listed: ListedServer, tenant: Tenant): Remote {
    const key = `${tenant.name} ${showAddress(listed.address)}`;
    const link =
      this.#servers.get(key) ?? new ServerLink(this.#context, listed, tenant, () => this.#servers.delete(key));
    this.#servers.set(key, link);
    return link;
  }

  /** Moves the users whose domain has changed hands. Their dialogues stay where they are. */
  reassign(tenants: Tenants): void {
    for (const user of this.#users.values()) {
      const [from, to] = [user.tenant, tenants.of(user.id)];
      if (from === to) continue;
      from.users--;
      to.users++;
      user.tenant = to;
      // What one tenant's keys have vouched for counts for nothing with another.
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
    for (const remote of all) remote.lose(CloseCode.goingAway, 'the server is shutting down');
    await Promise.all(closing);
  }

  all(): Remote[] {
    return [...this.#users.values(), ...this.#servers.values()];
  }
}
