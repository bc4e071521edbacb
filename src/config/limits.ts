/** The limits, with their defaults. `docs/limits.md` says what happens at each. */
import { MAX_JSON_DEPTH } from '../../sandbox/contract/protocol/syntax.ts';
import { count, duration, share, size } from './units.ts';

export const PLUGIN_LIMITS = {
  memory: size('8MiB').prefault('128MiB'),
  turnTime: duration('20ms', '1m').prefault('1s'),
  cpuShare: share.prefault('auto'),
  startTime: duration('100ms', '1m').prefault('2s'),
  buildTime: duration('1ms', '10m').prefault('10s'),
  drainTime: duration('0s').prefault('1h'),
  sourceSize: size('1KiB', '128MiB').prefault('16MiB'),
  sourceFiles: count().default(5000),
  stateSize: size('1KiB', '128MiB').prefault('8MiB'),
  drainingVersions: count().default(8),
  callState: size('1KiB', '1MiB').prefault('16KiB'),
  tasks: count().default(50_000),
  dialogues: count().default(100_000),
  timers: count().default(100_000),
  relids: count().default(50_000),
  queuedEvents: count().default(20_000),
  queueTime: duration().prefault('2s'),
  turnCommands: count().default(10_000),
  turnBytes: size('1KiB', '128MiB').prefault('4MiB'),
  logRate: count().default(200),
  metrics: count(1, 10_000).default(500),
  fetches: count().default(64),
  fetchTime: duration().prefault('10s'),
  fetchSize: size('1B', '16MiB').prefault('1MiB'),
  storeSize: size().prefault('64MiB'),
  storeValue: size('1B', '1MiB').prefault('256KiB'),
  storeCalls: count().default(1000),
  requestTime: duration().prefault('10s'),
  requestSize: size('1B', '16MiB').prefault('1MiB'),
  versions: count(1, 1000).default(10),
  isolates: count(1, 64).default(1),
  failures: count().default(5),
};

/** For a tenant as a whole. */
export const TENANT_LIMITS = {
  sessions: count().default(100_000),
  subscriptions: count().default(100_000),
  dialogueRate: count().default(200_000),
  buffers: size('64KiB').prefault('256MiB'),
  sipBuffers: size('64KiB').prefault('512MiB'),
  callBuffers: size('64KiB').prefault('256MiB'),
  snapshotRate: size('1KiB').prefault('32MiB'),
  callTime: duration('0s').prefault('0s'),
  requests: count().default(256),
  storeTotal: size().prefault('1GiB'),
  series: count().default(2000),
  traceRate: count(0).default(5),
  traceSize: size('1MiB').prefault('8MiB'),
  apiShare: count(1, 100).default(10),
  plugins: count().default(500),
  runners: count(0).default(8),
  idleTime: duration('100ms').prefault('10m'),
};

export const CLIENT_LIMITS = {
  frameSize: size('1KiB', '64MiB').prefault('256KiB'),
  jsonDepth: count(2, MAX_JSON_DEPTH / 2).default(32),
  messageRate: count().default(50_000),
  dialogues: count().default(20_000),
  unreadOutput: size('1KiB').prefault('16MiB'),
  awayMessages: count(2).default(1000),
  users: count().default(100_000),
  contacts: count(1, 32).default(10),
};

/** The limits whose values are not plain counts, so that a message can give the unit. */
export function unitOf(limit: string): string {
  if (limit.endsWith('Time')) return ' ms';
  if (limit === 'snapshotRate') return ' bytes a second';
  if (limit.endsWith('Rate')) return ' a second';
  if (limit.endsWith('Share')) return '%';
  return /Size$|Bytes$|^(memory|buffers|sipBuffers|callBuffers|callState|storeValue|storeTotal|unreadOutput)$/.test(
    limit,
  )
    ? ' bytes'
    : '';
}
