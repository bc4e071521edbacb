/** Joins the parts that make a host one node of several. A host on its own does not load this folder. */
import { hash } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import type { NatsConnection } from '@nats-io/transport-node';
import { ClusterStats, type ClusterReading, type NodeReading } from '../../metrics/stats.ts';
import type { ClusterConfig } from '../config/cluster.ts';
import type { Config } from '../config/schema.ts';
import { showAddress } from '../config/units.ts';
import { natsSettings } from '../nats/settings.ts';
import { PACKAGE } from '../package.ts';
import type { Elsewhere } from '../router/elsewhere.ts';
import { Anchor } from './anchor.ts';
import { Board } from './board.ts';
import { Bus } from './bus.ts';
import { Clients } from './clients.ts';
import type { ClusterContext, HostParts } from './context.ts';
import { Deploys } from './deploys.ts';
import { Edge, NODE_UNREACHABLE } from './edge.ts';
import type { Beat } from './entries.ts';
import { FarApi } from './far-api.ts';
import { Finder } from './finder.ts';
import { Members } from './members.ts';
import { Partitions } from './partitions.ts';
import { Phones } from './phones.ts';
import { Undecided } from './undecided.ts';

/** Time for a beat to reach the others, and for what they had sent until then to arrive. */
const ROUND_TRIP_MS = 200;
/** How long a node that stops waits for its last messages to be acknowledged. */
const FAREWELL_MS = 500;
const MAX_LISTED_BEHIND = 20;

/** Of the settings by which a node decides whose a user is, and whom it may reach. */
function tenancyOf({ realm, tenants }: Config): string {
  const all = Object.entries(tenants).map(([name, { domains, grants }]) => JSON.stringify([name, domains, grants]));
  return hash('sha1', [realm, ...all.sort()].join(), 'base64url');
}

export class Cluster {
  readonly elsewhere: Elsewhere;
  readonly deploys: Deploys;
  readonly api: FarApi;
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #board: Board;
  readonly #partitions: Partitions;
  readonly #anchor: Anchor;
  readonly #edge: Edge;
  readonly #clients: Clients;
  readonly #startedAt = new Date().toISOString();
  #state: Beat['state'] = 'starting';
  #tenancy: string;
  #joined: Promise<unknown> | undefined;
  #drained: Promise<void> | undefined;
  #busyUntil = 0;

  constructor(parts: HostParts) {
    const { config, tenants, peers, sip } = parts;
    this.#tenancy = tenancyOf(config.current);
    const settings = (): ClusterConfig => config.current.cluster as ClusterConfig;
    const bus = new Bus(() => natsSettings(settings()), tenants.default.sparseLog);
    const context = (this.#context = { ...parts, bus, settings, stats: new ClusterStats() });
    const members: Members = (this.#members = new Members(context, () => this.#beat(), {
      toAnchor: (from, entry) => anchor.take(from, entry),
      toEdge: (from, entry) => edge.take(from, entry),
      asked: (question) => (question[0] === 'serve' ? this.api.answer(question) : Promise.resolve({ answer: true })),
      parted(node, isThere) {
        edge.abandon(node);
        anchor.part(node, isThere);
      },
    }));
    const anchor = (this.#anchor = new Anchor(context, members));
    const edge = (this.#edge = new Edge(context, members, (who, node) => this.#clients.claimed(who, node)));
    const finder = new Finder(context, members, anchor);
    this.#board = new Board(context);
    this.#partitions = new Partitions(context, members, this.#board, () => this.#state);
    this.deploys = new Deploys(context, this.#board);
    this.api = new FarApi(tenants, this.#partitions);
    peers.watcher = this.#clients = new Clients(context, members, anchor, edge);
    sip.watcher = new Phones(context);

    const undecided = new WeakMap<Promise<boolean>, Undecided>();
    this.elsewhere = {
      isCutOff: () => !bus.isUp,
      find: (wanted, request) => finder.find(wanted, request),
      searching: (tenant, userid) => finder.searching(tenant, userid),
      byRelid(relid) {
        const node = members.get(relid.slice(0, parts.id.length));
        return node && edge.diversionTo(node);
      },
      byPartition: (partition) => {
        const owner = this.#partitions.ownerOf(partition);
        if (typeof owner === 'string') return owner === 'here' ? undefined : NODE_UNREACHABLE;
        if (!(owner instanceof Promise)) return edge.diversionTo(owner);
        if (!undecided.has(owner)) undecided.set(owner, new Undecided(parts.stack, owner));
        return undecided.get(owner);
      },
    };
  }

  /** Resolves when it knows the other nodes and the board, or that it cannot for now. */
  async open(): Promise<void> {
    const { bus, log, settings } = this.#context;
    await this.deploys.load();
    await bus.open({
      up: (nats) => this.#connected(nats),
      down: (cause) =>
        log.error(
          { servers: settings().servers.map(showAddress) },
          `NATS cannot be reached, so only calls within this node go on: ${cause}`,
        ),
    });
    await this.#joined;
  }

  /** Takes up what has been deployed, and then work. Call it when the plugins in the root have loaded. */
  async serve(): Promise<void> {
    if (this.#state === 'starting') await this.deploys.follow();
    if (this.#state === 'starting') this.#become('up');
  }

  /** Call when the tenants have changed. */
  async configure(): Promise<void> {
    this.#tenancy = tenancyOf(this.#context.config.current);
    if (this.#state === 'up') await this.deploys.follow();
  }

  /** Gives up its partitions, and takes no more clients. */
  drain(): void {
    this.deploys.stop();
    this.#clients.drain();
    this.#become('draining');
    this.#busyUntil = performance.now() + ROUND_TRIP_MS;
    this.#drained = this.#partitions.giveUp();
  }

  /** Call at intervals while it drains. Returns whether other nodes or its clients still need it. */
  isNeeded(): boolean {
    return this.#clients.drain() || this.#edge.size > 0 || performance.now() < this.#busyUntil;
  }

  async close(): Promise<void> {
    const hasBacklog = (): boolean =>
      this.#members.all.some(({ isReachable, channel }) => isReachable && channel.backlog > 0);
    this.#edge.close();
    this.#anchor.close();
    const end = performance.now() + FAREWELL_MS;
    await Promise.race([this.#drained, sleep(FAREWELL_MS, undefined, { ref: false })]);
    while (hasBacklog() && performance.now() < end) await sleep(10);
    this.#become('left');
    this.#members.stop();
    await this.#context.bus.close();
  }

  reading(): ClusterReading {
    const { bus, stats } = this.#context;
    const partitions = this.#partitions.byOwner();
    const read = ({ sessions, tenancy, ...beat }: Beat, state: NodeReading['state'], backlog = 0): NodeReading => ({
      ...beat,
      state,
      hasOtherTenants: tenancy !== this.#tenancy,
      isSelf: beat.id === this.#context.id,
      sessions: sessions.reduce((sum, [, count]) => sum + count, 0),
      partitions: partitions.get(beat.id)?.length ?? 0,
      backlog,
    });
    const others = this.#members.all.map(({ beat, isLost, isReachable, channel }) =>
      read(beat, beat.state === 'left' || isReachable ? beat.state : isLost ? 'lost' : 'silent', channel.backlog),
    );
    const nodes = [read(this.#beat(), this.#state), ...others].sort((a, b) => a.name.localeCompare(b.name));
    return { stats, isConnected: bus.isUp, trouble: this.#board.trouble, passages: this.#edge.size, nodes };
  }

  #connected(nats: NatsConnection): void {
    this.#context.log.info({ server: nats.getServer() }, 'connected to NATS');
    this.#members.join();
    this.#joined = Promise.all([this.#board.follow(nats), sleep(ROUND_TRIP_MS)]);
    if (this.#clients.size > 0) void this.#clients.announceAll();
  }

  #become(state: Beat['state']): void {
    this.#state = state;
    this.#members.beat();
  }

  #beat(): Beat {
    const { id, settings, urls, tenants } = this.#context;
    return {
      id,
      name: settings().node ?? `${hostname()}:${URL.parse(urls.api)?.port}`,
      version: PACKAGE.version,
      state: this.#state,
      startedAt: this.#startedAt,
      api: urls.api,
      tenancy: this.#tenancy,
      users: tenants.all.reduce((sum, { users }) => sum + users, 0),
      sessions: tenants.all.flatMap(({ name, sessions }) => (sessions > 0 ? [[name, sessions]] : [])),
      behind: this.deploys.behind.slice(0, MAX_LISTED_BEHIND),
    };
  }
}
