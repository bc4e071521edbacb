import type { ClusterContext } from '../context.ts';
import { Node, type NodeEvents } from './node.ts';
import type { Heartbeat, UserLocation } from './protocol.ts';
import { SEARCH_MS, Subjects } from './subjects.ts';

const TICK_MS = 100;
const HEARTBEAT_MS = 500;
/** Once a tenant's session count has changed by this share of its limit, the next tick sends a heartbeat. */
const NOTABLE_SHARE = 0.01;
/** A tick this late means that this node has stalled, so the other nodes' silence proves nothing. */
const STALL_MS = 1000;
/** How long a node that has been lost is still shown. */
const LOST_NODE_RETENTION_MS = 300_000;

export interface MemberEvents extends NodeEvents {
  /** This node has been paused for so long that the others may have counted it as lost. */
  paused(ms: number): void;
}

/** The other nodes of the cluster, as known from their heartbeats. */
export class Members {
  readonly #context: ClusterContext;
  readonly #describe: () => Heartbeat;
  readonly #events: MemberEvents;
  readonly #nodes = new Map<string, Node>();
  #publishedSessions = new Map<string, number>();
  #heartbeatAt = 0;
  #tickAt = 0;
  #joinedAt = Infinity;
  /** Since when this node has been able to hear heartbeats without a break. */
  #listeningSince = Infinity;
  #ticker: NodeJS.Timeout | undefined;

  constructor(context: ClusterContext, describe: () => Heartbeat, events: MemberEvents) {
    const { bus, id } = context;
    this.#context = context;
    this.#describe = describe;
    this.#events = events;
    bus.subscribe(Subjects.beats, (message) => this.#hear(message.json<Heartbeat>()));
    bus.subscribe(Subjects.probe(id), (probe) => probe.respond());
    bus.subscribe(Subjects.link(id, '*'), ({ subject, data }) =>
      this.get(subject.slice(subject.lastIndexOf('.') + 1))?.channel.take(data),
    );
  }

  /** Includes the nodes that have been lost recently. */
  get all(): Node[] {
    return [...this.#nodes.values()];
  }

  /** The nodes that take new work. */
  get serving(): Node[] {
    return this.all.filter(({ isReachable, heartbeat }) => isReachable && heartbeat.state === 'up');
  }

  /** Returns `undefined` for a node that has been lost. */
  get(id: string): Node | undefined {
    const node = this.#nodes.get(id);
    return node?.isLost ? undefined : node;
  }

  /** Asks which other node has the client. */
  async nodeOf(userid: string): Promise<Node | undefined> {
    const location = await this.#context.bus.ask<UserLocation>(Subjects.client(userid).where, SEARCH_MS);
    return location && this.get(location.node);
  }

  /** Whether the node's partitions can be reassigned. Its silence counts only while this node was able to hear it. */
  isGone(id: string): boolean {
    const hasListened = this.#context.bus.isUp && performance.now() - this.#listeningSince >= this.#failTime;
    return !this.get(id) && (hasListened || this.#nodes.get(id)?.heartbeat.state === 'left');
  }

  /** Call each time that the bus comes up. */
  join(): void {
    this.checkForPause();
    this.#listeningSince = this.#joinedAt = this.#tickAt = performance.now();
    this.#ticker ??= setInterval(() => this.#tick(), TICK_MS);
    this.heartbeat();
  }

  heartbeat(): void {
    const heartbeat = this.#describe();
    this.#heartbeatAt = performance.now();
    this.#publishedSessions = new Map(heartbeat.sessions);
    this.#context.bus.publish(Subjects.beats, JSON.stringify(heartbeat));
  }

  /** Call before any step that a node must not take once its calls are another's. */
  checkForPause(): void {
    const now = performance.now();
    const ms = now - this.#tickAt;
    if (!this.#ticker || ms <= STALL_MS) return;
    this.#listeningSince = this.#tickAt = now;
    for (const node of this.all) node.heardAt = Math.min(node.heardAt + ms, now);
    const mayBeLost = ms >= this.#failTime - HEARTBEAT_MS - TICK_MS && this.all.some(({ isLost }) => !isLost);
    if (mayBeLost) this.#events.paused(ms);
  }

  stop(): void {
    clearInterval(this.#ticker);
    this.#ticker = undefined;
    for (const { channel } of this.all) channel.reset();
  }

  get #failTime(): number {
    return this.#context.settings().failTime;
  }

  #hear(heartbeat: Heartbeat): void {
    const { log, tenants } = this.#context;
    this.checkForPause();
    const known = this.#nodes.get(heartbeat.id);
    const node = known ?? new Node(heartbeat, this.#context, this.#events);
    const isBack = !known || known.isLost;
    this.#nodes.set(
      node.id,
      Object.assign(node, { heartbeat, heardAt: performance.now(), isLost: false, hasEnded: false }),
    );
    node.countSessions(tenants);
    if (heartbeat.state === 'left') return this.#lose(node);
    if (!isBack) return;
    for (const old of this.all) if (old.isLost && old.heartbeat.name === heartbeat.name) this.#nodes.delete(old.id);
    log.info({ node: heartbeat.name }, `node ${heartbeat.name} has joined`);
    if (known) this.#events.parted(node, true);
    this.heartbeat();
    node.channel.greet();
  }

  #tick(): void {
    const { tenants } = this.#context;
    this.checkForPause();
    const now = performance.now();
    this.#tickAt = now;
    const isNotable = tenants.all.some(
      ({ name, quota: { sessions }, settings }) =>
        Math.abs(sessions - (this.#publishedSessions.get(name) ?? 0)) >= settings.limits.sessions * NOTABLE_SHARE,
    );
    if (isNotable || now - this.#heartbeatAt > HEARTBEAT_MS - TICK_MS / 2) this.heartbeat();
    for (const node of this.all) {
      if (!node.isLost && now - node.heardAt >= this.#failTime) this.#lose(node);
      if (node.isLost && now - node.heardAt >= this.#failTime + LOST_NODE_RETENTION_MS) this.#nodes.delete(node.id);
    }
  }

  #lose(node: Node): void {
    const { log, stats } = this.#context;
    const { name, state } = node.heartbeat;
    if (state === 'left') log.info({ node: name }, `node ${name} has left`);
    else
      log.warn({ node: name }, `node ${name} is lost: it has been silent for ${this.#failTime} ms (cluster.failTime)`);
    if (state !== 'left') stats.nodesLost++;
    node.hasEnded = state === 'left' || (this.#context.bus.isUp && this.#joinedAt <= node.heardAt);
    node.lose();
  }
}
