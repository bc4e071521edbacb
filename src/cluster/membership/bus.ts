import { setImmediate as nextRound, setTimeout as sleep } from 'node:timers/promises';
import {
  AuthorizationError,
  RequestError,
  type Msg,
  type NatsConnection,
  type Subscription,
} from '@nats-io/transport-node';
import type { ThrottledLog } from '../../base/log/throttled-log.ts';
import { OperatorError } from '../../base/operator-error.ts';
import { causeOf, dial } from '../../nats/dial.ts';
import type { NatsSettings } from '../../nats/settings.ts';

/** This number is part of every subject, so nodes with different protocol versions do not hear each other. */
const PROTOCOL = 1;
const REDIAL_MS = 250;
/** Subscriptions that are renewed in one round of the event loop. */
const RENEWED_AT_ONCE = 2000;

interface Listener {
  subject: string;
  handlers: Set<(message: Msg) => void>;
  subscription?: Subscription;
}

export interface BusEvents {
  /** Every subscription is in place. */
  up(nats: NatsConnection): void;
  /** The connection has been lost, or the first attempt to connect has failed. */
  down(cause: string): void;
}

/**
 * The node's connection to NATS, which is redialled for as long as it takes. Messages published while it is down are
 * lost.
 */
export class Bus {
  /** Set while the connection is up. */
  nats: NatsConnection | undefined;
  readonly #settings: () => NatsSettings;
  readonly #prefix: string;
  readonly #log: ThrottledLog;
  readonly #listeners = new Map<string, Listener>();
  readonly #closing = new AbortController();

  constructor(settings: () => NatsSettings, log: ThrottledLog) {
    this.#settings = settings;
    this.#prefix = `${settings().name}.${PROTOCOL}.`;
    this.#log = log;
  }

  get isUp(): boolean {
    return this.#open !== undefined;
  }

  /** Rejects only if NATS is reachable and refuses this node, since retrying would not help. */
  async open(events: BusEvents): Promise<void> {
    const first = await this.#dial();
    if (first instanceof Error && isRefusal(first))
      throw new OperatorError(`cannot join the cluster: ${causeOf(first)}`);
    void this.#keepUp(first, events);
  }

  async close(): Promise<void> {
    const nats = this.#open;
    this.#closing.abort();
    await Promise.race([nats?.flush().catch(() => undefined), sleep(REDIAL_MS)]);
    await nats?.close();
  }

  /**
   * Returns a function that unsubscribes. All listeners to a subject share one subscription, so a listener can take
   * over from another with no gap. A node does not receive its own messages.
   */
  subscribe(subject: string, hear: (message: Msg) => void): () => void {
    const known = this.#listeners.get(subject);
    const listener = known ?? { subject, handlers: new Set() };
    listener.handlers.add(hear);
    this.#listeners.set(subject, listener);
    if (!known && this.#open) this.#listen(this.#open, listener);
    return () => {
      if (!listener.handlers.delete(hear) || listener.handlers.size > 0) return;
      this.#listeners.delete(subject);
      listener.subscription?.unsubscribe();
    };
  }

  /**
   * Resolves to `false` if NATS reports no subscriber, and else to `true` once a subscriber answers or `ms` has passed.
   */
  async isHeard(subject: string, ms: number): Promise<boolean> {
    try {
      return (await this.#open?.request(this.#prefix + subject, '', { timeout: ms })) !== undefined;
    } catch (error) {
      return !(error instanceof RequestError && error.isNoResponders());
    }
  }

  publish(subject: string, content: string | Uint8Array): void {
    this.#open?.publish(this.#prefix + subject, content);
  }

  /**
   * Resolves to the first answer. Resolves to `undefined` at once if there is no subscriber, or after `ms` with no
   * answer.
   */
  async ask<Answer>(subject: string, ms: number): Promise<Answer | undefined> {
    try {
      return (await this.#open?.request(this.#prefix + subject, '', { timeout: ms }))?.json<Answer>();
    } catch {
      return undefined;
    }
  }

  /** Resolves to all answers that arrive within `ms`. Resolves at once if there is no subscriber. */
  async gather(subject: string, content: string, ms: number): Promise<string[]> {
    const answers: string[] = [];
    try {
      const replies = await this.#open?.requestMany(this.#prefix + subject, content, { maxWait: ms });
      for await (const reply of replies ?? []) answers.push(reply.string());
    } catch {
      // There is no subscriber, or the connection has closed.
    }
    return answers;
  }

  get #open(): NatsConnection | undefined {
    return this.nats?.isClosed() === false ? this.nats : undefined;
  }

  #dial(): Promise<NatsConnection | Error> {
    return dial(this.#settings(), 'node').catch((error: unknown) => error as Error);
  }

  async #keepUp(first: NatsConnection | Error, events: BusEvents): Promise<void> {
    const { signal } = this.#closing;
    let reportedCause: string | undefined;
    for (let attempt = first; ; attempt = await this.#dial()) {
      const cause = causeOf(attempt instanceof Error ? attempt : await this.#use(attempt, events));
      if (signal.aborted) return;
      if (cause !== reportedCause || !(attempt instanceof Error)) events.down((reportedCause = cause));
      if (!(await sleep(REDIAL_MS * (1 + Math.random()), true, { signal }).catch(() => false))) return;
    }
  }

  /** Resolves when the connection has closed. */
  async #use(nats: NatsConnection, events: BusEvents): Promise<Error> {
    const isUsable = (): boolean => !nats.isClosed() && !this.#closing.signal.aborted;
    let count = 0;
    for (const listener of this.#listeners.values()) {
      if (isUsable()) this.#listen(nats, listener);
      if (++count % RENEWED_AT_ONCE === 0) await nextRound();
    }
    if (isUsable()) events.up((this.nats = nats));
    else await nats.close();
    void this.#reportErrors(nats);
    const error = await nats.closed();
    this.nats = undefined;
    return error ?? new Error('the connection has closed');
  }

  #listen(nats: NatsConnection, listener: Listener): void {
    const callback = (error: Error | null, message: Msg): void => {
      try {
        if (error) throw error;
        for (const hear of [...listener.handlers]) hear(message);
      } catch (thrown) {
        const { message: cause, stack } = thrown as Error;
        this.#log.warn('nats message', { stack }, `a message from NATS cannot be taken: ${cause}`);
      }
    };
    listener.subscription = nats.subscribe(this.#prefix + listener.subject, { callback });
  }

  /** Logs errors from NATS, such as a subject for which the node's NATS user has no permission. */
  async #reportErrors(nats: NatsConnection): Promise<void> {
    for await (const status of nats.status())
      if (status.type === 'error') this.#log.warn('nats error', {}, `NATS says: ${status.error.message}`);
  }
}

function isRefusal(error: Error): boolean {
  return error instanceof AuthorizationError || /tls|ssl|certificate|credentials/i.test(error.message);
}
