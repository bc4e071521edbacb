/** Every key of `conf/slphost.yaml`, with its default. `docs/configuration.md` says what each one does. */
import type { z } from 'zod';
import { MAX_JSON_DEPTH } from '../../sandbox/contract/syntax.ts';
import { address, count, duration, flag, hostName, list, name, section, size, word } from './units.ts';

const limits = section({
  memory: size('8MiB').prefault('128MiB'),
  turnTime: duration('20ms', '1m').prefault('1s'),
  startTime: duration('100ms', '1m').prefault('2s'),
  buildTime: duration('1ms', '10m').prefault('10s'),
  drainTime: duration('0s').prefault('1h'),
  sourceSize: size('1KiB', '128MiB').prefault('16MiB'),
  sourceFiles: count().default(5000),
  stateSize: size('1KiB', '128MiB').prefault('8MiB'),
  tasks: count().default(50_000),
  dialogues: count().default(100_000),
  timers: count().default(100_000),
  relids: count().default(50_000),
  queuedEvents: count().default(20_000),
  turnCommands: count().default(10_000),
  turnBytes: size('1KiB', '128MiB').prefault('4MiB'),
  logRate: count().default(200),
});

export const configSchema = section({
  realm: hostName.default('localhost'),
  defaultSlp: name.default('default'),
  rtc: section({
    listen: address.prefault('127.0.0.1:8080'),
    pingInterval: duration('100ms').prefault('30s'),
  }).prefault({}),
  api: section({ listen: address.prefault('127.0.0.1:2539') }).prefault({}),
  jsip: section({
    transTimer: duration().prefault('5s'),
    prTimer: duration().prefault('60s'),
    sessionTimer: duration().prefault('600s'),
    reconnectGrace: duration('0s').prefault('30s'),
    servers: list(address).default([]),
  }).prefault({}),
  limits: limits.prefault({}),
  clients: section({
    frameSize: size('1KiB', '64MiB').prefault('256KiB'),
    jsonDepth: count(2, MAX_JSON_DEPTH / 2).default(32),
    unreadOutput: size('1KiB').prefault('16MiB'),
    awayMessages: count(2).default(1000),
    users: count().default(100_000),
  }).prefault({}),
  runner: section({
    threads: count(1, 64).default(2),
    memory: size('128MiB').prefault('1GiB'),
  }).prefault({}),
  reload: section({ poll: flag.default(false) }).prefault({}),
  shutdownTime: duration('0s').prefault('8s'),
  log: section({
    level: word.regex(/^(debug|info|warn|error)$/, { error: 'must be debug, info, warn or error' }).default('info'),
  }).prefault({}),
});

/** Times are in milliseconds and sizes in bytes. */
export type Config = z.output<typeof configSchema>;
export type Limits = Config['limits'];

/** Read `current` at each use: a reload replaces it. */
export interface LiveConfig {
  readonly current: Config;
}
