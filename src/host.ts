/** The one place where the parts of the host are made and joined. */
import { randomBytes } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import type { FastifyInstance } from 'fastify';
import type { DestinationStream } from 'pino';
import { StackStats, Tally } from '../metrics/stats.ts';
import { isFirstRequest, METHODS } from '../sandbox/contract/protocol/message.ts';
import { describeError } from '../sandbox/platform/system-error.ts';
import { Supervisor } from '../sandbox/supervisor/supervisor.ts';
import { ApiGate } from './access/api-auth.ts';
import { ClientGate } from './access/client-auth.ts';
import { Port } from './access/port.ts';
import { createApiServer } from './api/api-server.ts';
import { CONSOLE_PATH } from './api/console.ts';
import { ControlSocket } from './api/control-socket.ts';
import type { ReloadReport } from './api/routes/shapes.ts';
import type { Clock } from './base/clock.ts';
import { DataFolder } from './base/data-folder.ts';
import { LogBuffer } from './base/log/log-buffer.ts';
import { createLog, type Log } from './base/log/log.ts';
import { QueueClock } from './base/queue-clock.ts';
import { DialogNotifier } from './calls/dialog-notifier.ts';
import { DialogueFinder } from './calls/dialogue-finder.ts';
import type { RelatedTask } from './calls/relids.ts';
import { Billing } from './charging/billing.ts';
import type { Cluster } from './cluster/cluster.ts';
import { readConfig, type LoadedConfig } from './config/load.ts';
import { Reloader } from './config/reloader.ts';
import { DEFAULT_TENANT, type Config } from './config/schema.ts';
import { Stack } from './dialogue/stack.ts';
import { Peers } from './endpoints/jsip/peers.ts';
import { serveRtc } from './endpoints/jsip/rtc-server.ts';
import { Sip } from './endpoints/sip/sip.ts';
import { Registry } from './plugins/discovery/registry.ts';
import type { Plugin } from './plugins/lifecycle/plugin.ts';
import { Placement } from './plugins/scope/placement.ts';
import { NO_REPLICATION, type Replicator } from './plugins/versions/replicator.ts';
import type { ClusterRecovery } from './recovery/cluster-recovery.ts';
import { Recovery } from './recovery/recovery.ts';
import { DatabaseThread } from './recovery/store/database-thread.ts';
import { SnapshotStore } from './recovery/store/snapshot-store.ts';
import { AliasTable } from './routing/alias-table.ts';
import { missingDefaultSlps } from './routing/default-slp.ts';
import { Router } from './routing/router.ts';
import { Egress, type HttpDispatcher } from './services/fetch/egress.ts';
import { Fetcher } from './services/fetch/fetcher.ts';
import { Store, UNMOVED } from './services/store/store.ts';
import { Shutdown, type StopOptions } from './shutdown.ts';
import { PerTenant } from './tenants/per-tenant.ts';
import { stackContextOf } from './tenants/stack-context.ts';
import { Tenants } from './tenants/tenants.ts';
import { TraceRing } from './trace/ring.ts';

export interface HostOptions {
  root: string;
  /** Takes the log, line by line. `dropped` counts the lines that it could not write. */
  output: DestinationStream & { readonly dropped?: number };
  clock?: Clock;
  /** Takes the place of the network, for `fetch`. */
  httpDispatcher?: HttpDispatcher;
}

/** How long `slphost reload` waits to hear how the plugins have fared. */
const PLUGIN_REPORT_MS = 5000;

export class Host {
  /** `ws://…/rtc` and `http://…`, with the ports really bound. */
  readonly urls = { rtc: '', api: '' };
  /** Resolves when every plugin found at the start has loaded or failed. */
  ready: Promise<void> = Promise.resolve();
  readonly log: Log;
  readonly config: { current: Config };
  readonly supervisor: Supervisor;
  readonly sip: Sip;
  readonly shutdown: Shutdown;
  readonly #data: DataFolder;
  readonly #clock: Clock;
  readonly #tenants: Tenants;
  readonly #aliases: AliasTable<Plugin>;
  readonly #peers: Peers;
  readonly #registry: Registry;
  readonly #cluster: Cluster | undefined;
  readonly #egress: HttpDispatcher;
  readonly #billing: Billing;
  readonly #store: Store;
  readonly #snapshots: SnapshotStore;
  readonly #recovery: Recovery;
  readonly #ports: Record<'rtc' | 'api', Port>;
  readonly #clientGate: ClientGate;
  readonly #api: FastifyInstance;
  #apiGate: ApiGate;
  readonly #reloader: Reloader;
  readonly #control = new ControlSocket({
    reload: () => this.#reloadAndReport(),
    stop: (keepCalls) => this.shutdown.takeOrder(keepCalls),
  });
  #isServing = false;
  #isLoaded = false;

  /** Resolves once the ports are open. */
  static async start(options: HostOptions): Promise<Host> {
    const loaded = await readConfig(options.root);
    const clustering = loaded.config.cluster && (await import('./cluster/cluster.ts'));
    const host = new Host(options, loaded, await DataFolder.take(options.root), clustering?.Cluster);
    try {
      await host.#open(loaded.warnings);
    } catch (error) {
      await host.close({ now: true, keepCalls: true });
      throw error;
    }
    return host;
  }

  private constructor(
    { root, output, clock = new QueueClock(), httpDispatcher = new Egress() }: HostOptions,
    loaded: LoadedConfig,
    data: DataFolder,
    Clustered?: typeof Cluster,
  ) {
    const [first, dataFolder] = [loaded.config, data.path];
    const config = (this.config = { current: first });
    const stats = new StackStats(METHODS);
    const logBuffer = new LogBuffer();
    const log = (this.log = createLog(first.log.level, output, logBuffer));
    const tenants = (this.#tenants = new Tenants(first, clock, log));
    const runnerRestarts = new Tally<string>([DEFAULT_TENANT]);
    const accessRefusals = new Tally<string>(['rtc', 'api', 'sip']);
    this.#data = data;
    this.#clock = clock;
    this.#reloader = new Reloader(root, loaded, config, log, (next) => this.#configure(next));

    // The stack, the router and the cluster each need the others. Those that are made first are given a function.
    const clusterRecovery = (): ClusterRecovery | undefined => this.#cluster?.recovery;
    const database = new DatabaseThread(dataFolder, config);
    const snapshots = (this.#snapshots = new SnapshotStore({
      database,
      clock,
      log,
      isOn: first.calls.durable,
      cluster: clusterRecovery,
      syncJournal: () => this.#billing.writer.sync(),
    }));
    const stack = new Stack(
      stackContextOf(clock, stats, config, tenants, snapshots, (peer) => notifier.sessionChanged(peer)),
      (peer, request) => router.route(peer, request),
      (peer, request) =>
        this.#recovery.hasLeftCalls ? !isFirstRequest(request) : this.#cluster?.strays.hold(peer, request) === true,
    );
    const replicator = (): Replicator => this.#cluster?.deploys ?? NO_REPLICATION;
    const isDraining = (): boolean => this.shutdown.isDraining;
    const plugins = new PerTenant(() => new Map<string, Plugin>());
    const relids = new PerTenant(() => new Map<string, RelatedTask>());
    const traces = new PerTenant((tenant) => new TraceRing(tenant, clock));
    const aliases = (this.#aliases = new AliasTable(dataFolder, plugins, (tenant, change) =>
      replicator().names(tenant, change),
    ));
    const peers = (this.#peers = new Peers({ clock, config, stack }, () => this.#cluster?.clients));
    const sip = (this.sip = new Sip({
      clock,
      config,
      log,
      stack,
      stats,
      tenants,
      accessRefusals,
      isServing: () => this.#isServing,
      isDraining,
      observer: () => this.#cluster?.registrations,
      takeStray: (...stray) => this.#recovery.hasLeftCalls || this.#cluster?.sip.takeStray(...stray) === true,
    }));
    const finder = new DialogueFinder(
      peers,
      sip.locations,
      (tenant, id) => this.#cluster?.remotePeers(tenant, id) ?? [],
    );
    const notifier: DialogNotifier = new DialogNotifier(finder, () => this.#cluster?.dialogStates);
    const router: Router = new Router({
      finder,
      notifier,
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
    this.#store = new Store(dataFolder, clock, config);
    const services = { fetch: new Fetcher(this.#egress, clock), store: this.#store };
    const billing = (this.#billing = new Billing(dataFolder, config, clock, log, snapshots));
    const placement = new Placement(this.supervisor, config);
    const nodeId = Clustered ? randomBytes(6).toString('hex') : '';
    const registry = (this.#registry = new Registry(
      {
        root,
        dataFolder,
        nodeId,
        clock,
        config,
        log,
        placement,
        billing,
        snapshots,
        services,
        sip: sip.local,
        router,
        relids,
        traces,
      },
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
    const recovery = (this.#recovery = new Recovery({
      ...parts,
      stack,
      locations: sip.locations,
      billing,
      traces,
      database,
      store: snapshots,
      cluster: clusterRecovery,
    }));
    const cluster = (this.#cluster =
      Clustered &&
      new Clustered({ ...parts, id: nodeId, dataFolder, stack, finder, notifier, sipStack: sip, recovery, snapshots }));
    this.shutdown = new Shutdown({
      ...parts,
      stats,
      reloader: this.#reloader,
      notifier,
      trunks: sip.trunks,
      recovery,
      cluster,
    });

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
      reload: () => this.#reloadAndReport(),
      metrics: {
        stack: stats,
        accessRefusals,
        runnerRestarts,
        connections: () => this.#peers.connections,
        awayUsers: () => this.#peers.awayUsers,
        droppedLogLines: () => output.dropped ?? 0,
        billing: () => billing.reading(),
        recovery: () => recovery.reading(),
        sip: () => sip.reading(),
        trunks: () => sip.trunkReadings(),
        cluster: cluster && (() => cluster.reading()),
        tenants: () => tenants.all.map((tenant) => tenant.reading()),
        plugins: () => this.#registry.plugins.map((plugin) => plugin.reading()),
        runners: () => this.supervisor.runners,
      },
    });
  }

  /** Reads the configuration again, and keeps the old one if the new one is wrong. Resolves to whether it was taken. */
  async reload(): Promise<boolean> {
    return (await this.#reloader.reload()).error === undefined;
  }

  async #reloadAndReport(): Promise<ReloadReport> {
    const { error, warnings } = await this.#reloader.reload();
    if (error !== undefined) return { isTaken: false, error, warnings, plugins: [] };
    await Promise.race([this.#registry.settled(), sleep(PLUGIN_REPORT_MS, undefined, { ref: false })]);
    return { isTaken: true, warnings, plugins: this.#registry.problems };
  }

  /** Drains, and then stops every part. */
  async close(options: StopOptions = {}): Promise<void> {
    const ports = Object.values(this.#ports);
    await this.shutdown.drain(options);
    for (const port of ports) port.stopAccepting();
    this.#isServing = false;
    this.shutdown.conclude(await this.#recovery.close());
    await this.#cluster?.close();
    this.sip.close();
    await Promise.all([this.#peers.close(), this.supervisor.stop(), this.#store.close(), this.#billing.close()]);
    for (const port of ports) port.cutAll();
    await Promise.all([this.#egress.close(), this.#clientGate.close(), this.#api.close()]);
    this.#control.close();
    await this.#data.release();
    if (this.#clock instanceof QueueClock) this.#clock.close();
  }

  /** Whether no plugin has anything to do until a message comes or time passes. A `fetch` may be under way. */
  get isQuiet(): boolean {
    const isBusy = (plugin: Plugin): boolean =>
      plugin.reading().queuedEvents > 0 || plugin.rollout.supervisors.some(({ isSwitching }) => isSwitching);
    const isClosing = this.#peers.all().some(({ connection }) => connection && !connection.isOpen);
    const isWritingAhead = this.#snapshots.isCommitting || this.#billing.writeAhead.isBusy;
    return !isClosing && !this.#store.isBusy && !isWritingAhead && !this.#registry.plugins.some(isBusy);
  }

  #notReady(): string | undefined {
    if (this.shutdown.isDraining) return 'shutting down';
    if (this.#billing.writer.trouble) return 'CDRs cannot be written';
    if (this.supervisor.trouble) return 'runners cannot start';
    if (this.#registry.trouble) return 'plugins cannot be built';
    if (this.#store.trouble) return "the store's thread cannot start";
    return this.#isLoaded ? undefined : 'loading plugins';
  }

  async #open(warnings: string[]): Promise<void> {
    const { rtc, api } = this.config.current;
    const { path, trouble } = this.#data;
    if (trouble) warnings.push(`${path} cannot be locked, so nothing keeps a second host off this root: ${trouble}`);
    await this.#data.announce(await this.#control.open()).catch((error: unknown) => {
      warnings.push(`slphost reload will need the API, since ${path} cannot be written: ${describeError(error)}`);
    });
    for (const warning of warnings) this.log.warn(warning);
    await Promise.all([this.#api.ready(), this.#aliases.load()]);
    // A plugin is told SIP's ports as it loads.
    await this.sip.open();
    // The `access` plugin must be known before the first request comes.
    await this.#registry.open();
    this.urls.api = await this.#ports.api.listen('http', api.listen, 'api.listen');
    await this.#billing.open();
    await this.#cluster?.open();
    await this.#recovery.open();
    if (await this.#store.hasUnmoved()) this.log.warn(UNMOVED);
    this.urls.rtc = `${await this.#ports.rtc.listen('ws', rtc.listen, 'rtc.listen')}/rtc`;
    this.#peers.startPinging();
    this.#isServing = true;
    this.#recovery.start();
    this.ready = this.#registry.settled().then(async () => {
      await this.#cluster?.serve();
      const cluster = this.#cluster;
      this.sip.trunks.start(cluster && ((job) => cluster.isInCharge(job)));
      this.#isLoaded = true;
      for (const warning of this.#missingDefaultSlps()) this.log.warn(warning);
      const sip = this.sip.local.points.map(({ transport, host, port }) => `${transport}:${host}:${port}`);
      this.log.info({ console: this.urls.api + CONSOLE_PATH, ...this.urls, sip: sip.join(' ') || undefined }, 'ready');
    });
  }

  /** Resolves to the warnings that only a running host can give. */
  async #configure(config: Config): Promise<string[]> {
    this.config.current = config;
    this.log.level = config.log.level;
    this.#apiGate = new ApiGate(config);
    this.#ports.rtc.renew(config.rtc.tls);
    this.#ports.api.renew(config.api.tls);
    this.supervisor.configure(config.runner);
    this.#tenants.configure(config);
    this.#peers.reassign(this.#tenants);
    this.sip.configure();
    await this.#registry.configure();
    void this.#cluster?.configure();
    const moved = `the root's data/ now leads elsewhere, and the host keeps to ${this.#data.path} until it is restarted`;
    return [...this.#missingDefaultSlps(), ...((await this.#data.hasMoved()) ? [moved] : [])];
  }

  #missingDefaultSlps(): string[] {
    const slpsOf = (name: string): string[] =>
      this.#aliases.list(this.#tenants.get(name) ?? this.#tenants.default, 'slp').map(([slp]) => slp);
    return [...missingDefaultSlps(this.config.current, slpsOf)].map(({ message }) => message);
  }
}
