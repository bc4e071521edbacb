/** The one place where the parts of the host are made and joined. */
import { randomBytes } from 'node:crypto';
import { realpath } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import type { DestinationStream } from 'pino';
import { StackStats, Tally } from '../metrics/stats.ts';
import { METHODS } from '../sandbox/contract/protocol/message.ts';
import { Supervisor } from '../sandbox/supervisor/supervisor.ts';
import { ApiGate } from './access/api-auth.ts';
import { ClientGate } from './access/client-auth.ts';
import { Port } from './access/port.ts';
import { createApiServer } from './api/api-server.ts';
import { CONSOLE_PATH } from './api/console.ts';
import type { Clock } from './base/clock.ts';
import { LogBuffer } from './base/log/log-buffer.ts';
import { createLog, type Log } from './base/log/log.ts';
import { Mutex } from './base/mutex.ts';
import { OperatorError } from './base/operator-error.ts';
import { QueueClock } from './base/queue-clock.ts';
import type { RelatedTask } from './calls/relids.ts';
import { Billing } from './charging/billing.ts';
import type { Cluster } from './cluster/cluster.ts';
import { loadConfig } from './config/load.ts';
import { keepFixedKeys } from './config/reload.ts';
import { DEFAULT_TENANT, type Config } from './config/schema.ts';
import { Stack } from './dialogue/stack.ts';
import { Peers } from './endpoints/jsip/peers.ts';
import { serveRtc } from './endpoints/jsip/rtc-server.ts';
import { Sip } from './endpoints/sip/sip.ts';
import { Registry } from './plugins/discovery/registry.ts';
import type { Plugin } from './plugins/lifecycle/plugin.ts';
import { Placement } from './plugins/scope/placement.ts';
import { NO_REPLICATION, type Replicator } from './plugins/versions/replicator.ts';
import { AliasTable } from './routing/alias-table.ts';
import { Router } from './routing/router.ts';
import { Egress, type HttpDispatcher } from './services/fetch/egress.ts';
import { Fetcher } from './services/fetch/fetcher.ts';
import { Store, UNMOVED } from './services/store/store.ts';
import { PerTenant } from './tenants/per-tenant.ts';
import { Tenants } from './tenants/tenants.ts';
import { TraceRing } from './trace/ring.ts';

export interface HostOptions {
  root: string;
  /** Takes the log, line by line. */
  output: DestinationStream;
  clock?: Clock;
  /** Takes the place of the network, for `fetch`. */
  httpDispatcher?: HttpDispatcher;
}

/** How long peers have to answer the last BYEs before their sockets close. */
const LAST_BYE_MS = 500;
const POLL_MS = 20;

export class Host {
  /** `ws://…/rtc` and `http://…`, with the ports really bound. */
  readonly urls = { rtc: '', api: '' };
  /** Resolves when every plugin found at the start has loaded or failed. */
  ready: Promise<void> = Promise.resolve();
  readonly log: Log;
  readonly config: { current: Config };
  readonly supervisor: Supervisor;
  readonly sip: Sip;
  readonly #root: string;
  readonly #clock: Clock;
  readonly #stats = new StackStats(METHODS);
  readonly #tenants: Tenants;
  readonly #aliases: AliasTable<Plugin>;
  readonly #peers: Peers;
  readonly #registry: Registry;
  readonly #cluster: Cluster | undefined;
  readonly #egress: HttpDispatcher;
  readonly #billing: Billing;
  readonly #store: Store;
  readonly #ports: Record<'rtc' | 'api', Port>;
  readonly #clientGate: ClientGate;
  readonly #api: FastifyInstance;
  #apiGate: ApiGate;
  readonly #reloads = new Mutex();
  #isServing = false;
  #isDraining = false;
  #isLoaded = false;
  #isDeadline = false;

  /** Resolves once the ports are open. */
  static async start(options: HostOptions): Promise<Host> {
    const config = await loadConfig(options.root);
    const clustering = config.cluster && (await import('./cluster/cluster.ts'));
    const host = new Host({ ...options, root: await realpath(options.root) }, config, clustering?.Cluster);
    try {
      await host.#open();
    } catch (error) {
      await host.close({ now: true });
      throw error;
    }
    return host;
  }

  private constructor(
    { root, output, clock = new QueueClock(), httpDispatcher = new Egress() }: HostOptions,
    first: Config,
    Clustered?: typeof Cluster,
  ) {
    const config = (this.config = { current: first });
    const stats = this.#stats;
    const logBuffer = new LogBuffer();
    const log = (this.log = createLog(first.log.level, output, logBuffer));
    const tenants = (this.#tenants = new Tenants(first, clock, log));
    const runnerRestarts = new Tally<string>([DEFAULT_TENANT]);
    const accessRefusals = new Tally<string>(['rtc', 'api', 'sip']);
    this.#root = root;
    this.#clock = clock;

    const stack = new Stack(
      {
        clock,
        stats,
        get timers() {
          return config.current.jsip;
        },
      },
      (peer, request) => router.route(peer, request),
    );
    // The stack, the router and the cluster each need the others. Those that are made first are given a function.
    const replicator = (): Replicator => this.#cluster?.deploys ?? NO_REPLICATION;
    const isDraining = (): boolean => this.#isDraining;
    const plugins = new PerTenant(() => new Map<string, Plugin>());
    const relids = new PerTenant(() => new Map<string, RelatedTask>());
    const traces = new PerTenant((tenant) => new TraceRing(tenant, clock));
    const aliases = (this.#aliases = new AliasTable(root, plugins, (tenant, change) =>
      replicator().names(tenant, change),
    ));
    const peers = (this.#peers = new Peers({ clock, config, stack }, () => this.#cluster?.clients));
    const sip = (this.sip = new Sip({
      clock,
      config,
      stack,
      stats,
      tenants,
      accessRefusals,
      isServing: () => this.#isServing,
      isDraining,
      observer: () => this.#cluster?.registrations,
    }));
    const router: Router = new Router({
      stack,
      peers,
      tenants,
      aliases,
      relids,
      traces,
      locations: first.sip && sip.locations,
      cluster: () => this.#cluster?.routing,
      isDraining,
    });
    this.supervisor = new Supervisor(({ name, pid }, { message, output }) => {
      runnerRestarts.add(name);
      log.error({ runner: name, pid, output: output || undefined }, `runner ${name} ended: ${message}`);
    });
    this.#egress = httpDispatcher;
    this.#store = new Store(root, clock, config);
    const services = { fetch: new Fetcher(this.#egress, clock), store: this.#store };
    const billing = (this.#billing = new Billing(root, config, clock, log));
    const placement = new Placement(this.supervisor, config);
    const nodeId = Clustered ? randomBytes(6).toString('hex') : '';
    const registry = (this.#registry = new Registry(
      { root, nodeId, clock, config, log, placement, billing, services, sip: sip.local, router, relids, traces },
      tenants,
      plugins,
    ));
    const parts = {
      clock,
      config,
      log,
      urls: this.urls,
      tenants,
      registry,
      plugins,
      aliases,
      peers,
      sip: sip.locations,
    };
    const cluster = (this.#cluster = Clustered && new Clustered({ ...parts, id: nodeId, root, stack }));

    this.#ports = { rtc: new Port(first.rtc.tls, tenants.default), api: new Port(first.api.tls, tenants.default) };
    this.#clientGate = new ClientGate(config, tenants, accessRefusals);
    this.#apiGate = new ApiGate(first);
    serveRtc(this.#ports.rtc, this.#clientGate, this.#peers);
    this.#api = createApiServer(this.#ports.api, {
      ...parts,
      cluster,
      relids,
      traces,
      replicator: replicator(),
      isDraining,
      logBuffer,
      gate: () => this.#apiGate,
      notReady: () => this.#notReady(),
      metrics: {
        stack: stats,
        accessRefusals,
        runnerRestarts,
        connections: () => this.#peers.connections,
        awayUsers: () => this.#peers.awayUsers,
        billing: () => billing.reading(),
        sip: () => sip.reading(),
        cluster: cluster && (() => cluster.reading()),
        tenants: () => tenants.all.map((tenant) => tenant.reading()),
        plugins: () => this.#registry.plugins.map((plugin) => plugin.reading()),
        runners: () => this.supervisor.runners,
      },
    });
  }

  /** Reads the configuration again, and keeps the old one if the new one is wrong. Resolves to whether it was taken. */
  reload(): Promise<boolean> {
    return this.#reloads.run(async () => {
      try {
        await this.#configure(keepFixedKeys(await loadConfig(this.#root), this.config.current, this.log));
        this.log.info('the configuration is reloaded');
        return true;
      } catch (error) {
        if (!(error instanceof OperatorError)) throw error;
        this.log.error(`the configuration stays as it was: ${error.message}`);
        return false;
      }
    });
  }

  /** Refuses new dialogues, lets those in progress end until `shutdownTime` has passed, ends the rest, and stops. */
  async close({ now = false } = {}): Promise<void> {
    const dialogues = (): number => this.#registry.plugins.reduce((sum, plugin) => sum + plugin.dialogues, 0);
    const ports = Object.values(this.#ports);
    this.#isDraining = true;
    this.#cluster?.drain();
    this.#isDeadline ||= now;
    const deadline = this.#clock.after(this.config.current.shutdownTime, () => this.hurry());
    await this.#registry.close();
    while (!this.#isDeadline && (this.#cluster?.isNeeded() === true || dialogues() > 0)) await sleep(POLL_MS);
    deadline.cancel();

    if (dialogues() > 0) this.log.warn(`ending ${dialogues()} dialogues that are still open`);
    const { plugins } = this.#registry;
    for (const plugin of plugins) plugin.dispose();
    await Promise.all(plugins.map(({ scope }) => scope.history.written()));
    for (let waited = 0; this.#stats.transactions > 0 && waited < LAST_BYE_MS && !now; waited += POLL_MS)
      await sleep(POLL_MS);
    for (const port of ports) port.stopAccepting();
    await this.#cluster?.close();
    this.#isServing = false;
    this.sip.close();
    await Promise.all([this.#peers.close(), this.supervisor.stop(), this.#store.close(), this.#billing.close()]);
    for (const port of ports) port.cutAll();
    await Promise.all([this.#egress.close(), this.#clientGate.close(), this.#api.close()]);
    if (this.#clock instanceof QueueClock) this.#clock.close();
  }

  /** Whether no plugin has anything to do until a message comes or time passes. A `fetch` may be under way. */
  get isQuiet(): boolean {
    const isBusy = (plugin: Plugin): boolean =>
      plugin.reading().queuedEvents > 0 || plugin.rollout.supervisors.some(({ isSwitching }) => isSwitching);
    const isClosing = this.#peers.all().some(({ connection }) => connection && !connection.isOpen);
    return !isClosing && !this.#store.isBusy && !this.#registry.plugins.some(isBusy);
  }

  /** Brings the deadline of `close` forward to now. */
  hurry(): void {
    this.#isDeadline = true;
  }

  #notReady(): string | undefined {
    const { trouble } = this.#billing.writer;
    if (this.#isDraining) return 'shutting down';
    if (trouble) return 'CDRs cannot be written';
    return this.#isLoaded ? undefined : 'loading plugins';
  }

  async #open(): Promise<void> {
    const { rtc, api } = this.config.current;
    await Promise.all([this.#api.ready(), this.#aliases.load()]);
    // Before any plugin loads, which is told the ports.
    await this.sip.open();
    // Before any request can come: it must not find `access` missing.
    await this.#registry.discover();
    this.urls.api = await this.#ports.api.listen('http', api.listen, 'api.listen');
    // Only now that the port shows that no other host has this root.
    await this.#billing.open();
    await this.#cluster?.open();
    if (await this.#store.hasUnmoved()) this.log.warn(UNMOVED);
    this.urls.rtc = `${await this.#ports.rtc.listen('ws', rtc.listen, 'rtc.listen')}/rtc`;
    this.#peers.startPinging();
    this.#isServing = true;
    this.ready = this.#registry.settled().then(async () => {
      await this.#cluster?.serve();
      this.#isLoaded = true;
      const sip = this.sip.local.points.map(({ transport, host, port }) => `${transport}:${host}:${port}`);
      this.log.info({ console: this.urls.api + CONSOLE_PATH, ...this.urls, sip: sip.join(' ') || undefined }, 'ready');
    });
  }

  async #configure(config: Config): Promise<void> {
    this.config.current = config;
    this.log.level = config.log.level;
    this.#apiGate = new ApiGate(config);
    this.#ports.rtc.renew(config.rtc.tls);
    this.#ports.api.renew(config.api.tls);
    this.supervisor.configure(config.runner);
    this.#tenants.configure(config);
    this.#peers.reassign(this.#tenants);
    this.sip.configure();
    await this.#registry.discover();
    void this.#cluster?.configure();
  }
}
