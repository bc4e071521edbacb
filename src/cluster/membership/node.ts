import { systemClock } from '../../base/clock.ts';
import type { TenantRef } from '../../dialogue/interfaces.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tenants } from '../../tenants/tenants.ts';
import type { ClusterContext } from '../context.ts';
import type { Bus } from './bus.ts';
import { Channel } from './channel.ts';
import type { AboutFlow, Entry, Heartbeat, Question, ToAnchor, ToEdge } from './protocol.ts';
import { Subjects } from './subjects.ts';

/** A node that has been silent for this long gets no new work. */
const SILENCE_MS = 2000;
/**
 * Limits on one tenant's backlog to one node. At `BUSY_BACKLOG` new work is refused. At `FULL_BACKLOG` dialogues end.
 */
const BUSY_BACKLOG = 8 * 2 ** 20;
const FULL_BACKLOG = 64 * 2 ** 20;

export interface NodeEvents {
  toAnchor(from: Node, entry: ToAnchor): void;
  toEdge(from: Node, entry: ToEdge): void;
  aboutFlow(from: Node, entry: AboutFlow): void;
  asked(from: Node, question: Question): Promise<{ answer: unknown; tenant?: TenantRef }>;
  /** Every dialogue and question with the node is over. If `isThere`, the node is alive and has ended its side too. */
  parted(node: Node, isThere: boolean): void;
}

/** Another host of the cluster, for one run of its process. */
export class Node {
  readonly id: string;
  readonly channel: Channel;
  heartbeat: Heartbeat;
  /** By `performance.now()`. */
  heardAt = 0;
  isLost = false;
  /** Set if the node is lost while this node could hear all the time. Otherwise it may be this node that is cut off. */
  hasEnded = false;
  readonly #bus: Bus;
  readonly #events: NodeEvents;
  readonly #questions = new Map<number, (answer: unknown) => void>();
  #lastQuestion = 0;
  /** What this node has added to each tenant's `remoteSessions`. */
  #counted: [Tenant | undefined, number][] = [];

  constructor(heartbeat: Heartbeat, { id: ownId, bus, stats, log }: ClusterContext, events: NodeEvents) {
    const subject = Subjects.link(heartbeat.id, ownId);
    this.id = heartbeat.id;
    this.heartbeat = heartbeat;
    this.#bus = bus;
    this.#events = events;
    this.channel = new Channel(systemClock, {
      transmit(segment, isRetransmission) {
        if (bus.isUp) stats.bytes.add(isRetransmission ? 'resent' : 'sent', segment.length);
        bus.publish(subject, segment);
      },
      receive: (entries) => {
        for (const entry of entries) {
          try {
            this.#take(entry as Entry);
          } catch (error) {
            // Go on with the other entries: they have been acknowledged too, and may belong to other tenants.
            log.error({ stack: (error as Error).stack }, `an entry from node ${this.heartbeat.name} cannot be taken`);
          }
        }
      },
      reset: () => this.#part(true),
    });
  }

  get isReachable(): boolean {
    return !this.isLost && this.#bus.isUp && performance.now() - this.heardAt < SILENCE_MS;
  }

  isBusyWith({ name }: TenantRef): boolean {
    return this.channel.backlogOf(name) >= BUSY_BACKLOG;
  }

  isFullOf({ name }: TenantRef): boolean {
    return this.channel.backlogOf(name) >= FULL_BACKLOG;
  }

  takesMoreOf(tenant: TenantRef): boolean {
    return this.isReachable && !this.isBusyWith(tenant);
  }

  tellAnchor(entry: ToAnchor, tenant?: TenantRef): void {
    this.#post(['anchor', entry], tenant);
  }

  tellEdge(entry: ToEdge, tenant?: TenantRef): void {
    this.#post(['edge', entry], tenant);
  }

  tellAboutFlow(entry: AboutFlow): void {
    this.#post(['flow', entry], undefined);
  }

  /** Resolves to `undefined` if the node is lost, or the signal aborts. */
  ask(question: Question, givenUp?: AbortSignal, tenant?: TenantRef): Promise<unknown> {
    const number = ++this.#lastQuestion;
    if (this.isLost) return Promise.resolve(undefined);
    this.#post(['ask', number, question], tenant);
    return new Promise((resolve) => {
      this.#questions.set(number, resolve);
      givenUp?.addEventListener('abort', () => resolve(undefined));
    }).finally(() => this.#questions.delete(number));
  }

  /**
   * Resolves to `true` when the node has handled all entries sent so far, and to `false` if that will not happen soon.
   */
  async caughtUp(): Promise<boolean> {
    const deadline = new AbortController();
    if (!this.isReachable) return false;
    const timer = setTimeout(() => deadline.abort(), SILENCE_MS);
    // NATS knows that a node has died long before the missing heartbeats show it.
    void this.#bus.isHeard(Subjects.probe(this.id), SILENCE_MS).then((isHeard) => isHeard || deadline.abort());
    const answer = await this.ask(['echo'], deadline.signal);
    clearTimeout(timer);
    return answer !== undefined;
  }

  /** Counts the sessions in the node's last heartbeat against their tenants' limits. */
  countSessions(tenants: Tenants): void {
    this.#count(this.heartbeat.sessions.map(([name, count]) => [tenants.get(name), count]));
  }

  lose(): void {
    this.isLost = true;
    this.#count([]);
    this.channel.reset();
    this.#part(false);
  }

  #count(sessions: [Tenant | undefined, number][]): void {
    for (const [tenant, count] of this.#counted) if (tenant) tenant.quota.remoteSessions -= count;
    for (const [tenant, count] of sessions) if (tenant) tenant.quota.remoteSessions += count;
    this.#counted = sessions;
  }

  #part(isThere: boolean): void {
    for (const answer of this.#questions.values()) answer(undefined);
    this.#events.parted(this, isThere);
  }

  #post(entry: Entry, tenant: TenantRef | undefined): void {
    if (!this.isLost) this.channel.post(entry, tenant?.name);
  }

  #take(entry: Entry): void {
    switch (entry[0]) {
      case 'anchor':
        return this.#events.toAnchor(this, entry[1]);
      case 'edge':
        return this.#events.toEdge(this, entry[1]);
      case 'flow':
        return this.#events.aboutFlow(this, entry[1]);
      case 'ask':
        return void this.#events
          .asked(this, entry[2])
          .then(({ answer, tenant }) => this.#post(['answer', entry[1], answer], tenant));
      case 'answer':
        return this.#questions.get(entry[1])?.(entry[2]);
    }
  }
}
