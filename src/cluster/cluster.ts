/** Joins the parts that make a host one node of several. A host on its own does not load this folder. */
import { hash } from 'node:crypto';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import type { NatsConnection } from '@nats-io/transport-node';
import { ClusterStats, type ClusterReading, type NodeReading } from '../../metrics/stats.ts';
import { PACKAGE } from '../base/package.ts';
import type { ClusterConfig } from '../config/cluster.ts';
import type { Config } from '../config/schema.ts';
import { showAddress } from '../config/units.ts';
import { Dialogue } from '../dialogue/dialogue.ts';
import type { DialogueHandle, Peer } from '../dialogue/interfaces.ts';
import { natsSettings } from '../nats/settings.ts';
import { partitionOf } from '../plugins/lifecycle/partition.ts';
import type { ClusterRouting } from '../routing/cluster-routing.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { ClusterContext, HostParts } from './context.ts';
import { Anchor } from './dialogues/anchor.ts';
import { EdgeDialogue } from './dialogues/edge-dialogue.ts';
import { Edge, NODE_UNREACHABLE } from './dialogues/edge.ts';
import { PendingRouteQueue } from './dialogues/pending-route-queue.ts';
import { Clients } from './location/clients.ts';
import { DialogStates } from './location/dialog-states.ts';
import { RegistrationPublisher } from './location/registration-publisher.ts';
import { ReplacesLocator } from './location/replaces-locator.ts';
import { UserLocator } from './location/user-locator.ts';
import { Bus } from './membership/bus.ts';
import { ClusterKv } from './membership/cluster-kv.ts';
import { Members } from './membership/members.ts';
import { Partitions } from './membership/partitions.ts';
import type { Heartbeat } from './membership/protocol.ts';
import { Deploys } from './replication/deploys.ts';
import { HttpForwarder } from './replication/http-forwarder.ts';
import { SipForwarder } from './sip/sip-forwarder.ts';
import { NodeRecovery } from './takeover/node-recovery.ts';
import { StrayRequests } from './takeover/stray-requests.ts';

/** Time for a heartbeat to reach the other nodes, and for the messages that they sent before it to arrive. */
const ROUND_TRIP_MS = 200;
/** How long a stopping node waits for its last messages to be acknowledged. */
const FINAL_ACK_MS = 500;
const MAX_LISTED_BEHIND = 20;

/** A digest of the settings that decide which tenant a user belongs to, and whom a tenant may reach. */
function tenancyOf({ realm, tenants }: Config): string {
  const all = Object.entries(tenants).map(([name, { domains, grants }]) => JSON.stringify([name, domains, grants]));
  return hash('sha1', [realm, ...all.sort()].join(), 'base64url');
}

export class Cluster {
  readonly routing: ClusterRouting;
  readonly clients: Clients;
  readonly registrations: RegistrationPublisher;
  readonly dialogStates: DialogStates;
  readonly deploys: Deploys;
  readonly api: HttpForwarder;
  readonly sip: SipForwarder;
  readonly strays: StrayRequests;
  readonly recovery: NodeRecovery;
  readonly #context: ClusterContext;
  readonly #members: Members;
  readonly #kv: ClusterKv;
  readonly #partitions: Partitions;
  readonly #anchor: Anchor;
  readonly #edge: Edge;
  readonly #startedAt = new Date().toISOString();
  #state: Heartbeat['state'] = 'starting';
  #tenancy: string;
  #joined: Promise<unknown> | undefined;
  #drained: Promise<void> | undefined;
  #busyUntil = 0;

  constructor(parts: HostParts) {
    const { config, tenants } = parts;
    this.#tenancy = tenancyOf(config.current);
    const settings = (): ClusterConfig => config.current.cluster as ClusterConfig;
    const bus = new Bus(() => natsSettings(settings()), tenants.default.throttledLog);
    const context = (this.#context = { ...parts, bus, settings, stats: new ClusterStats() });
    const members: Members = (this.#members = new Members(context, () => this.#heartbeat(), {
      toAnchor: (from, entry) => anchor.take(from, entry),
      toEdge: (from, entry) => edge.take(from, entry),
      aboutFlow: (from, entry) => this.sip.take(from, entry),
      asked: (from, question) => {
        if (question[0] === 'sip')
          return Promise.resolve({ answer: this.sip.takeIfKnown(from, question[1], question[2]) });
        if (question[0] === 'serve') return this.api.answer(question);
        return Promise.resolve({
          answer: question[0] === 'echo' || replaces.answer(question[1], question[2], question[3]),
        });
      },
      parted: (node, isThere) => {
        if (this.#state !== 'starting') parts.recovery.look();
        this.dialogStates.lose(node.id);
        this.sip.part(node);
        edge.abandon(node, isThere);
        anchor.part(node, isThere);
      },
      paused: (ms) => {
        if (!parts.recovery.isOn) return;
        parts.log.error(
          `this node was paused for ${Math.round(ms)} ms, so it leaves its calls to whichever node takes them over`,
        );
        parts.snapshots.abandon(Date.now() - ms);
      },
    }));
    const anchor = (this.#anchor = new Anchor(context, members));
    const edge = (this.#edge = new Edge(context, members, (peerId, node) => this.clients.claimed(peerId, node)));
    const locator = new UserLocator(context, members, anchor);
    const replaces = new ReplacesLocator(context, members, edge);
    this.dialogStates = new DialogStates(context);
    this.#kv = new ClusterKv(context);
    this.#partitions = new Partitions(context, members, this.#kv, () => this.#state);
    this.deploys = new Deploys(context, this.#kv);
    this.api = new HttpForwarder(context, this.#partitions);
    this.clients = new Clients(context, members, anchor, edge);
    this.sip = new SipForwarder(context, members);
    this.strays = new StrayRequests(context, members, this.clients);
    const registrations = (this.registrations = new RegistrationPublisher(context, members, this.sip));
    const self = { name: () => this.#name, state: () => this.#state };
    this.recovery = new NodeRecovery(context, { members, anchor, edge, registrations, ...self });

    const pendingQueues = new WeakMap<Promise<boolean>, PendingRouteQueue>();
    this.routing = {
      isCutOff: () => !bus.isUp,
      find: (query, request) => locator.find(query, request),
      pendingLookup: (tenant, userid) => locator.pendingLookup(tenant, userid),
      byReplaces: (sender, invite) => replaces.route(sender, invite),
      byRelid(relid) {
        const node = members.get(relid.slice(0, parts.id.length));
        return node && edge.forwardTo(node);
      },
      byPartition: (partition) => {
        const owner = this.#partitions.ownerOf(partition);
        if (typeof owner === 'string') return owner === 'here' ? undefined : NODE_UNREACHABLE;
        if (!(owner instanceof Promise)) return edge.forwardTo(owner);
        if (!pendingQueues.has(owner)) pendingQueues.set(owner, new PendingRouteQueue(parts.stack, owner));
        return pendingQueues.get(owner);
      },
    };
  }

  /** Resolves when this node knows the other nodes and has loaded the KV bucket, or has found that it cannot yet. */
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

  /** Applies the cluster's deploys, and then starts taking work. Call when the plugins in the root have loaded. */
  async serve(): Promise<void> {
    if (this.#state === 'starting') await this.deploys.follow();
    if (this.#state === 'starting') this.#become('up');
  }

  remotePeers(tenant: Tenant, userid: string): Peer[] {
    return this.#anchor.peersOf(tenant, userid);
  }

  /** Whether this node is the one to do a job that only one may. Ask at intervals: the answer changes when a node leaves. */
  isInCharge(job: string): boolean {
    return this.#state === 'up' && this.#partitions.ownerOf(partitionOf('', job)) === 'here';
  }

  /** Call when the tenants have changed. */
  async configure(): Promise<void> {
    this.#tenancy = tenancyOf(this.#context.config.current);
    if (this.#state === 'up') await this.deploys.follow();
  }

  /** Whether another node would take this node's calls over, and every node could follow them there. */
  get canHandOver(): boolean {
    const others = this.#members.all.filter(({ isLost }) => !isLost);
    const areDurable = others.every(({ heartbeat }) => heartbeat.isDurable === true);
    return areDurable && this.#members.serving.length > 0 && !this.#context.recovery.trouble;
  }

  /** Gives up this node's partitions, and takes no more clients. */
  drain(): void {
    this.deploys.stop();
    this.clients.drain(this.#canMove);
    this.#become('draining');
    this.#busyUntil = performance.now() + ROUND_TRIP_MS;
    this.#drained = this.#partitions.giveUp();
  }

  /** Call at intervals while the node drains. Returns whether other nodes or local clients still need this node. */
  isNeeded(): boolean {
    return this.clients.drain(this.#canMove) || this.#edge.unstored > 0 || performance.now() < this.#busyUntil;
  }

  async close(): Promise<void> {
    const hasBacklog = (): boolean =>
      this.#members.all.some(({ isReachable, channel }) => isReachable && channel.backlog > 0);
    this.dialogStates.close();
    this.#edge.close();
    this.#anchor.close();
    const end = performance.now() + FINAL_ACK_MS;
    await Promise.race([this.#drained, sleep(FINAL_ACK_MS, undefined, { ref: false })]);
    while (hasBacklog() && performance.now() < end) await sleep(10);
    this.#become('left');
    this.#members.stop();
    await this.#context.bus.close();
  }

  reading(): ClusterReading {
    const { bus, stats } = this.#context;
    const partitions = this.#partitions.byOwner();
    const read = (
      { id, name, version, startedAt, api, users, behind, sessions, tenancy }: Heartbeat,
      state: NodeReading['state'],
      backlog = 0,
    ): NodeReading => ({
      ...{ id, name, version, startedAt, api, users, behind },
      state,
      hasOtherTenants: tenancy !== this.#tenancy,
      isSelf: id === this.#context.id,
      sessions: sessions.reduce((sum, [, count]) => sum + count, 0),
      partitions: partitions.get(id)?.length ?? 0,
      backlog,
    });
    const others = this.#members.all.map(({ heartbeat, isLost, isReachable, channel }) =>
      read(
        heartbeat,
        heartbeat.state === 'left' || isReachable ? heartbeat.state : isLost ? 'lost' : 'silent',
        channel.backlog,
      ),
    );
    const nodes = [read(this.#heartbeat(), this.#state), ...others].sort((a, b) => a.name.localeCompare(b.name));
    return { stats, isConnected: bus.isUp, trouble: this.#kv.trouble, passages: this.#edge.size, nodes };
  }

  /** Whether the dialogue would go on if its client moved to another node, and this node stopped. */
  readonly #canMove = (dialogue: DialogueHandle): boolean =>
    dialogue instanceof Dialogue
      ? this.#context.recovery.keeps(dialogue) && this.canHandOver
      : dialogue instanceof EdgeDialogue && dialogue.summary.isStored === true;

  get #name(): string {
    const { settings, urls } = this.#context;
    return settings().node ?? `${hostname()}:${URL.parse(urls.api)?.port}`;
  }

  #connected(nats: NatsConnection): void {
    this.#context.log.info({ server: nats.getServer() }, 'connected to NATS');
    this.#members.join();
    this.#joined = Promise.all([this.#kv.follow(nats), sleep(ROUND_TRIP_MS)]);
    if (this.clients.size > 0) void this.clients.announceAll();
    this.registrations.publishAll();
    if (this.#state !== 'starting') this.#context.recovery.look();
  }

  #become(state: Heartbeat['state']): void {
    this.#state = state;
    this.#members.heartbeat();
  }

  #heartbeat(): Heartbeat {
    const { id, urls, tenants, recovery } = this.#context;
    return {
      id,
      name: this.#name,
      version: PACKAGE.version,
      state: this.#state,
      startedAt: this.#startedAt,
      api: urls.api,
      tenancy: this.#tenancy,
      users: tenants.all.reduce((sum, { quota }) => sum + quota.users, 0),
      sessions: tenants.all.flatMap(({ name, quota: { sessions } }) => (sessions > 0 ? [[name, sessions]] : [])),
      behind: this.deploys.behind.slice(0, MAX_LISTED_BEHIND),
      isDurable: recovery.isOn,
    };
  }
}
