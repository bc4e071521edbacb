/** The one place where the parts of the host are made and joined. */
import { realpath } from 'node:fs/promises';
import type { Server } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import { createRegistry } from '../metrics/registry.ts';
import { StackStats, Tally } from '../metrics/stats.ts';
import { METHODS } from '../sandbox/contract/message.ts';
import { Supervisor } from '../sandbox/supervisor/supervisor.ts';
import { createApiServer } from './api/api-server.ts';
import { systemClock, type Clock } from './clock.ts';
import type { Config } from './config/schema.ts';
import { showAddress } from './config/units.ts';
import { Stack } from './jsip/stack.ts';
import type { Log } from './log/log.ts';
import { SparseLog } from './log/sparse-log.ts';
import { Registry } from './registry/registry.ts';
import { DEFAULT_TENANT, defaultTenantSettings, Tenant } from './registry/tenant.ts';
import { Router } from './router/router.ts';
import { Complaints } from './transport/complaints.ts';
import { listen } from './transport/listen.ts';
import { Peers } from './transport/peers.ts';
import { createRtcServer } from './transport/rtc-server.ts';

export interface HostOptions {
  root: string;
  config: Config;
  log: Log;
  clock?: Clock;
}

/** How long peers have to answer the last BYEs before their sockets close. */
const FAREWELL_MS = 500;
const POLL_MS = 20;

export class Host {
  /** `ws://…/rtc` and `http://…`, with the ports really bound. */
  readonly urls = { rtc: '', api: '' };
  /** Resolves when every plugin found at the start has loaded or failed. */
  ready: Promise<void> = Promise.resolve();
  readonly supervisor: Supervisor;
  readonly #config: { current: Config };
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #stats = new StackStats(METHODS);
  readonly #peers: Peers;
  readonly #router: Router;
  readonly #registry: Registry;
  readonly #rtc: Server;
  readonly #api: FastifyInstance;
  #isLoaded = false;
  #isDeadline = false;

  /** Resolves once the ports are open. */
  static async start(options: HostOptions): Promise<Host> {
    const host = new Host({ ...options, root: await realpath(options.root) });
    try {
      await host.#open();
    } catch (error) {
      await host.close({ now: true });
      throw error;
    }
    return host;
  }

  private constructor({ root, config: current, log, clock = systemClock }: HostOptions) {
    const config = (this.#config = { current });
    const stats = this.#stats;
    const tenants = new Map([[DEFAULT_TENANT, new Tenant(DEFAULT_TENANT, defaultTenantSettings(current))]]);
    const complaints = new Complaints(new SparseLog(log, clock), stats, config);
    const runnerRestarts = new Tally<string>([DEFAULT_TENANT]);
    this.#clock = clock;
    this.#log = log;

    const stack = new Stack(
      {
        clock,
        stats,
        get timers() {
          return config.current.jsip;
        },
      },
      {
        route: (peer, request) => this.#router.route(peer, request),
        dropped: (...complaint) => complaints.dropped(...complaint),
      },
    );
    const transport = { clock, config, stack, complaints };
    this.#peers = new Peers(transport);
    this.#rtc = createRtcServer(transport, this.#peers);
    this.#router = new Router(stack, this.#peers, tenants);
    this.supervisor = new Supervisor(({ name, pid }, { message, output }) => {
      runnerRestarts.add(name);
      log.error({ runner: name, pid, output: output || undefined }, `runner ${name} ended: ${message}`);
    });
    this.#registry = new Registry(
      { root, clock, config, log, supervisor: this.supervisor, switchboard: this.#router },
      tenants,
    );

    const metrics = createRegistry({
      stack: stats,
      clientLimitHits: complaints.limitHits,
      runnerRestarts,
      connections: () => this.#peers.connections,
      awayUsers: () => this.#peers.awayUsers,
      plugins: () => this.#registry.plugins.map((plugin) => plugin.reading()),
      runners: () => this.supervisor.runners,
    });
    this.#api = createApiServer({
      metrics,
      notReady: () => (this.#router.isDraining ? 'shutting down' : this.#isLoaded ? undefined : 'loading plugins'),
    });
  }

  /** Refuses new dialogues, lets those in progress end until `shutdownTime` has passed, ends the rest, and stops. */
  async close({ now = false } = {}): Promise<void> {
    const dialogues = (): number => this.#registry.plugins.reduce((sum, plugin) => sum + plugin.dialogues, 0);
    this.#router.isDraining = true;
    this.#isDeadline ||= now;
    const deadline = this.#clock.after(this.#config.current.shutdownTime, () => this.hurry());
    await this.#registry.close();
    while (dialogues() > 0 && !this.#isDeadline) await sleep(POLL_MS);
    deadline.cancel();

    if (dialogues() > 0) this.#log.warn(`ending ${dialogues()} dialogues that are still open`);
    for (const plugin of this.#registry.plugins) plugin.dispose();
    for (let waited = 0; this.#stats.transactions > 0 && waited < FAREWELL_MS && !now; waited += POLL_MS)
      await sleep(POLL_MS);
    this.#rtc.close().closeAllConnections();
    this.#api.server.close().closeAllConnections();
    await Promise.all([this.#peers.close(), this.supervisor.stop(), this.#api.close()]);
  }

  /** Brings the deadline of `close` forward to now. */
  hurry(): void {
    this.#isDeadline = true;
  }

  async #open(): Promise<void> {
    const { rtc, api } = this.#config.current;
    await this.#api.ready();
    this.urls.api = `http://${showAddress(await listen(this.#api.server, api.listen, 'api.listen'))}`;
    await this.#registry.discover();
    this.urls.rtc = `ws://${showAddress(await listen(this.#rtc, rtc.listen, 'rtc.listen'))}/rtc`;
    this.#peers.startPinging();
    this.ready = this.#registry.settled().then(() => {
      this.#isLoaded = true;
      this.#log.info(this.urls, 'ready');
    });
  }
}
