/** What the host counts, as plain numbers: the hot path only adds, and a scrape only reads. */

/** Upper bounds in seconds. */
const FAST = [0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5];
const HUMAN = [0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 20, 30, 60, 120];

export class Distribution {
  readonly bounds: readonly number[];
  /** One for each bound, and one for what lies beyond. Not cumulative. */
  readonly counts: Float64Array;
  sum = 0;

  constructor(bounds: readonly number[]) {
    this.bounds = bounds;
    this.counts = new Float64Array(bounds.length + 1);
  }

  add(value: number): void {
    let bucket = 0;
    while (value > (this.bounds[bucket] ?? Infinity)) bucket++;
    (this.counts[bucket] as number)++;
    this.sum += value;
  }
}

/** Counts by a key from a small, fixed set. Never key one by a plugin's or a client's text. */
export class Tally<Key extends string = string> {
  readonly counts = new Map<Key, number>();

  /** These are published from the start, so that the first rise from 0 can be seen. */
  constructor(known: readonly Key[] = []) {
    for (const key of known) this.counts.set(key, 0);
  }

  add(key: Key, amount = 1): void {
    this.counts.set(key, (this.counts.get(key) ?? 0) + amount);
  }
}

const DROP_REASONS = ['malformed', 'stray', 'duplicate'] as const;
export type DropReason = (typeof DROP_REASONS)[number];

/** By method: the requests, then the responses of each class from 1xx to 6xx. */
type MessageCounts = Map<string, Float64Array>;

export class StackStats {
  dialogues = 0;
  transactions = 0;
  sessions = 0;
  readonly messages: Record<'in' | 'out', MessageCounts>;
  readonly dropped = new Tally(DROP_REASONS);
  readonly responseTime = new Map<string, Distribution>();
  readonly setupTime = new Distribution(HUMAN);

  constructor(methods: readonly string[]) {
    const counts = (): MessageCounts => new Map([...methods, 'other'].map((method) => [method, new Float64Array(7)]));
    this.messages = { in: counts(), out: counts() };
  }

  /** `code` is 0 for a request. */
  message(direction: 'in' | 'out', method: string, code: number): void {
    const byMethod = this.messages[direction];
    const counts = (byMethod.get(method) ?? byMethod.get('other')) as Float64Array;
    (counts[Math.trunc(code / 100)] as number)++;
  }

  answered(method: string, seconds: number): void {
    let distribution = this.responseTime.get(method);
    if (!distribution)
      this.responseTime.set(method, (distribution = new Distribution(method === 'INVITE' ? HUMAN : FAST)));
    distribution.add(seconds);
  }

  callSetUp(seconds: number): void {
    this.setupTime.add(seconds);
  }
}

/** Messages are counted by transport, repeats included. */
export class SipStats {
  readonly received: Tally;
  readonly sent: Tally;
  retransmissions = 0;

  constructor(transports: readonly string[]) {
    this.received = new Tally(transports);
    this.sent = new Tally(transports);
  }
}

export interface SipReading {
  stats: SipStats;
  legs: number;
  transactions: number;
  connections: number;
  contacts: number;
}

/** `standby` says that another node of the cluster registers. */
export type RegistrationState = 'registering' | 'registered' | 'failed' | 'standby';

/** One trunk, as this node sees it. */
export interface TrunkReading {
  tenant: string;
  name: string;
  isUp: boolean;
  registration: RegistrationState | undefined;
  problem: string | undefined;
  servers: { address: string; isUp: boolean; problem: string | undefined }[];
  failovers: number;
}

const PLUGIN_ERRORS = ['build', 'load', 'task', 'fatal', 'limit', 'protocol', 'crash'] as const;
export type PluginError = (typeof PLUGIN_ERRORS)[number];

/** One plugin's counts, over all of its instances. */
export class PluginStats {
  cpuSeconds = 0;
  tasksEnded = 0;
  restarts = 0;
  callsOutlived = 0;
  callsOffered = 0;
  callsForwarded = 0;
  callsReplaced = 0;
  readonly transfers = new Tally(['connected', 'failed', 'refused'] as const);
  readonly turnTime = new Distribution(FAST);
  readonly errors = new Tally(PLUGIN_ERRORS);
  readonly reloads = new Tally(['ok', 'failed'] as const);
  readonly limitHits = new Tally();
  /** By the class of the HTTP status. */
  readonly requests = new Tally();
  readonly calls = { fetch: new Tally<'ok' | 'failed'>(), store: new Tally<'ok' | 'failed'>() };
}

export type PluginState = 'starting' | 'running' | 'asleep' | 'failed' | 'quarantined' | 'removed';

/** A counter or gauge that a plugin has named itself. */
export interface OwnMetric {
  kind: 'counter' | 'gauge';
  name: string;
  value: number;
}

/** One plugin as a scrape sees it. */
export interface PluginReading {
  tenant: string;
  slp: string;
  stats: PluginStats;
  state: PluginState;
  versions: number;
  instances: number;
  calls: number;
  relayedCalls: number;
  tasks: number;
  heapBytes: number;
  queuedEvents: number;
  ownMetrics(): OwnMetric[];
}

export interface TenantReading {
  name: string;
  sessions: number;
  subscriptions: number;
  bytes: number;
  callBytes: number;
  users: number;
  limitHits: Tally;
  clientLimitHits: Tally;
}

export interface BillingReading {
  /** CDRs. */
  written: number;
  dropped: number;
  backlog: number;
  /** Batches that could not be written. */
  failures: number;
  creditSessions: number;
  peers: { name: string; isUp: boolean }[];
  requests: Tally | undefined;
}

const SNAPSHOT_KINDS = ['call', 'registration', 'subscription'] as const;

export class RecoveryStats {
  readonly restored = new Tally(SNAPSHOT_KINDS);
  readonly unrestored = new Tally(SNAPSHOT_KINDS);
  /** Restored calls that a party has left before both had confirmed them. */
  unconfirmed = 0;
}

export interface RecoveryReading {
  stats: RecoveryStats;
  stored: number;
  waiting: number;
  /** Batches that could not be written. */
  failures: number;
  isUp: boolean;
}

export class ClusterStats {
  nodesLost = 0;
  /** What has gone to other nodes for dialogues and requests. */
  readonly bytes = new Tally(['sent', 'resent'] as const);
}

export const NODE_STATES = ['starting', 'up', 'draining', 'silent', 'lost', 'left'] as const;

/** One node of a cluster, as this one sees it. */
export interface NodeReading {
  id: string;
  name: string;
  isSelf: boolean;
  state: (typeof NODE_STATES)[number];
  version: string;
  startedAt: string;
  api: string;
  users: number;
  sessions: number;
  partitions: number;
  behind: string[];
  hasOtherTenants: boolean;
  /** Bytes for it that it has yet to acknowledge. */
  backlog: number;
}

export interface ClusterReading {
  stats: ClusterStats;
  isConnected: boolean;
  /** Why JetStream cannot be used, if it cannot. */
  trouble: string | undefined;
  passages: number;
  nodes: NodeReading[];
}

export interface RunnerReading {
  name: string;
  residentBytes: number;
}

/** Where a scrape reads. All of it is on the main thread, so no plugin can hold a scrape up. */
export interface Sources {
  stack: StackStats;
  /** By port. */
  accessRefusals: Tally;
  /** By runner. */
  runnerRestarts: Tally;
  connections(): number;
  awayUsers(): number;
  droppedLogLines(): number;
  billing(): BillingReading;
  recovery(): RecoveryReading;
  sip(): SipReading;
  trunks(): TrunkReading[];
  cluster: (() => ClusterReading) | undefined;
  tenants(): TenantReading[];
  plugins(): PluginReading[];
  runners(): Iterable<RunnerReading>;
}
