import { PluginStats } from '../../../metrics/stats.ts';
import type { SourceLine } from '../../../sandbox/bundler/folder.ts';
import type { LogLevel } from '../../../sandbox/contract/boundary/turn.ts';
import type { Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../../base/clock.ts';
import type { Log } from '../../base/log/log.ts';
import { ThrottledLog } from '../../base/log/throttled-log.ts';
import { RateLimiter } from '../../base/rate-limiter.ts';
import { unitOf } from '../../config/limits.ts';
import type { PluginLimit } from '../../config/schema.ts';
import type { PluginSettings } from '../../tenants/settings.ts';
import { withPlace, type Failure } from './failure.ts';

export interface LineFields {
  version?: number;
  task?: number;
  dialogue?: string;
  stack?: string;
}

/** A shorter secret could be an ordinary word, or a number. */
const LEAST_HIDDEN_LENGTH = 8;
const MAX_FORMER_SECRETS = 100;

/** All that is logged and counted about one plugin. */
export class Reporter {
  readonly stats = new PluginStats();
  /** For the host's own lines about the plugin. */
  readonly log: Log;
  /** Why it last failed to build or load, or stopped. A new version that loads clears it. */
  lastError: { time: string; message: string; source?: SourceLine } | undefined;
  readonly #throttled: ThrottledLog;
  readonly #plugin: { readonly settings: PluginSettings };
  readonly #clock: Clock;
  readonly #lines = new RateLimiter();
  readonly #errorLines = new RateLimiter();
  #hidden: string[] = [];
  #hasBeenTried = false;

  constructor(log: Log, clock: Clock, plugin: { readonly settings: PluginSettings }) {
    this.log = log;
    this.#throttled = new ThrottledLog(log, clock);
    this.#plugin = plugin;
    this.#clock = clock;
  }

  /** A line that the plugin can cause at will. Errors have an allowance of their own, so that chatter cannot hide them. */
  line(level: LogLevel, fields: LineFields, text: string): void {
    if (!this.log.isLevelEnabled(level)) return;
    const limiter = level === 'error' ? this.#errorLines : this.#lines;
    if (limiter.take(this.#plugin.settings.limits.logRate, this.#clock.now())) this.#write(level, fields, text);
    else this.limitHit('logRate');
  }

  /** `what` happened to a version because of the failure. `staying` is the version that goes on in its place. */
  failure(what: string, failure: Failure, version?: number, staying?: number): void {
    const { kind, message, limit, stack, task, dialogue, source } = failure;
    const text = `${what}: ${withPlace(message, stack)}`;
    const outcome = staying === undefined ? '' : `; version ${staying} stays`;
    if (kind) this.stats.errors.add(kind);
    if (limit) this.stats.limitHits.add(limit);
    this.lastError = { time: new Date().toISOString(), message: this.withoutSecrets(text), source };
    this.#write('error', { version, task, dialogue, limit, stack }, text + outcome);
  }

  /** Each try of a new build but the first is a reload. */
  attempted(result: 'ok' | 'failed'): void {
    if (this.#hasBeenTried) this.stats.reloads.add(result);
    this.#hasBeenTried = true;
  }

  limitHit(limit: PluginLimit, times = 1): void {
    const value = `${this.#plugin.settings.limits[limit]}${unitOf(limit)}`;
    this.stats.limitHits.add(limit, times);
    this.#throttled.warn(limit, { limit }, `the plugin reached limits.${limit} (${value})`);
  }

  /** Counts a limit as hit, and words the refusal of the dialogue that hit it. */
  overloaded(limit: PluginLimit): Refusal {
    this.limitHit(limit);
    return { code: 503, reason: `The SLP is at its limit: ${limit}`, retryAfter: 1 };
  }

  denied(reason: string): void {
    this.stats.limitHits.add('egress');
    this.#throttled.warn('egress', { limit: 'egress' }, `refused a fetch: ${this.withoutSecrets(reason)}`);
  }

  #write(level: LogLevel, fields: LineFields & { limit?: string }, text: string): void {
    this.log[level]({ ...fields, stack: fields.stack && this.withoutSecrets(fields.stack) }, this.withoutSecrets(text));
  }

  /** A secret that has been withdrawn stays hidden, since a draining instance may still have it. */
  hide(secrets: Record<string, string>): void {
    const hidden = Object.values(secrets).filter(({ length }) => length >= LEAST_HIDDEN_LENGTH);
    this.#hidden = [...new Set([...hidden, ...this.#hidden])].slice(0, hidden.length + MAX_FORMER_SECRETS);
  }

  /** Against accidents only: a plugin that means to can spell a secret in some other way. */
  readonly withoutSecrets = (text: string): string =>
    this.#hidden.reduce((rest, secret) => rest.replaceAll(secret, '[secret]'), text);
}
