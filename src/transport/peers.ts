import type { Timer } from '../clock.ts';
import { CloseCode, type Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { Remote } from './remote.ts';
import { ServerLink } from './server-link.ts';

/** Every user and linked server that the host knows, connected or within its grace. */
export class Peers {
  readonly #context: TransportContext;
  readonly #users = new Map<string, Remote>();
  readonly #servers = new Map<string, ServerLink>();
  #pinger: Timer | undefined;

  constructor(context: TransportContext) {
    this.#context = context;
  }

  get connections(): number {
    return this.#all().filter(({ connection }) => connection).length;
  }

  get awayUsers(): number {
    return [...this.#users.values()].filter(({ connection }) => !connection).length;
  }

  user(userid: string): Remote | undefined {
    return this.#users.get(userid);
  }

  hasRoomFor(userid: string): boolean {
    return this.#users.size < this.#context.config.current.clients.users || this.#users.has(userid);
  }

  connect(userid: string, tenant: string, connection: Connection): void {
    let user = this.#users.get(userid);
    if (!user)
      this.#users.set(userid, (user = new Remote(this.#context, userid, tenant, () => this.#users.delete(userid))));
    user.attach(connection);
  }

  /** Each tenant has its own link to a server, and is known there by `userid`. */
  server(address: string, tenant: string, userid: string): Remote {
    const key = `${tenant} ${address}`;
    let link = this.#servers.get(key);
    if (!link)
      this.#servers.set(
        key,
        (link = new ServerLink(this.#context, address, tenant, userid, () => this.#servers.delete(key))),
      );
    return link;
  }

  startPinging(): void {
    const { clock, config } = this.#context;
    this.#pinger = clock.after(config.current.rtc.pingInterval, () => {
      for (const { connection } of this.#all()) connection?.checkAlive();
      this.startPinging();
    });
  }

  async close(): Promise<void> {
    this.#pinger?.cancel();
    const all = this.#all();
    const closing = all.flatMap(({ connection }) => connection?.gone ?? []);
    for (const remote of all) remote.lose(CloseCode.goingAway, 'the server is shutting down');
    await Promise.all(closing);
  }

  #all(): Remote[] {
    return [...this.#users.values(), ...this.#servers.values()];
  }
}
