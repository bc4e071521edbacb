import { eventOf, type Request, type Response } from '../../sandbox/contract/protocol/message.ts';
import { readSubscriptionState } from '../../sandbox/contract/protocol/subscription.ts';
import { wallTime, type Timer } from '../base/clock.ts';
import type { SnapshotSource } from '../base/snapshots.ts';
import type { Dialogue } from './dialogue.ts';
import type { TenantRef } from './interfaces.ts';
import { snapshotOf, type DialogueSnapshot } from './snapshot.ts';
import { weightOf } from './weight.ts';

/** How long the last NOTIFY may take to come, once the subscription's time is over (RFC 6665 §4.1.2.4). */
const TIMER_N_MS = 32_000;

/** These responses to a refresh or a NOTIFY end the subscription (RFC 6665 §4.1.2.2, §4.2.2). */
const FATAL = new Set([404, 405, 410, 416, 480, 481, 482, 483, 484, 485, 489, 501, 604]);

/** A subscription whose first request is larger is not stored. */
const MAX_STORED_WEIGHT = 8192;

const DEFAULT_SECONDS = 3600;
const LONGEST_SECONDS = 86_400;

/** How long a subscription is granted for, if this `Expire` is asked for. */
const grantedSeconds = (asked: unknown): number =>
  Math.min(typeof asked === 'number' ? Math.ceil(asked) : DEFAULT_SECONDS, LONGEST_SECONDS);

const idOf = (event: unknown): string | undefined =>
  typeof event === 'string' ? /;\s*id\s*=\s*([^;\s]+)/i.exec(event)?.[1] : undefined;

export type Notification = Pick<Request, 'Body'> & { 'Content-Type'?: string };

export interface SubscriptionSnapshot {
  kind: 'subscription';
  tenant: string;
  dialogue: DialogueSnapshot;
  request: Request;
  /** Milliseconds since 1970. */
  expiresAt: number;
}

/** A subscription as a usage of a dialogue (RFC 6665, RFC 5057). The dialogue lasts until the subscription has ended. */
export class Subscription implements SnapshotSource {
  goesOn = false;
  readonly #dialogue: Dialogue;
  /** Our side's role. */
  readonly #role: 'notifier' | 'subscriber';
  /** The `Event` header, with its parameters, and the package alone. */
  readonly #event: unknown;
  readonly #package: string;
  /** The first SUBSCRIBE, if a peer has sent it. A restored subscription gives it to its notifier again. */
  readonly #stored: Request | undefined;
  /** By the host's clock. It is unset until the subscription has been accepted. */
  #expiresAt: number | undefined;
  #timer: Timer | undefined;
  #isNotifying = false;
  /** The latest state that waits for the response to the NOTIFY before it. */
  #next: (() => Notification) | undefined;

  constructor(dialogue: Dialogue, role: 'notifier' | 'subscriber', request: Request) {
    this.#dialogue = dialogue;
    this.#role = role;
    this.#event = request.Event;
    this.#package = eventOf(request);
    const isStored = role === 'notifier' && !dialogue.session && weightOf(request) <= MAX_STORED_WEIGHT;
    this.#stored = isStored ? request : undefined;
    dialogue.subscription?.drop();
    dialogue.subscription = this;
    dialogue.tenant.quota.subscriptions++;
  }

  get tenant(): TenantRef {
    return this.#dialogue.tenant;
  }

  get isOver(): boolean {
    return this.#dialogue.subscription !== this;
  }

  /** Call for the final response to each request of the dialogue, in either direction. */
  concluded(request: Request, response: Response): void {
    const { Type: method } = request;
    const { Code: code } = response;
    if ((method !== 'SUBSCRIBE' && method !== 'NOTIFY') || !this.#isOwn(request)) return;
    const { isTerminated, seconds } = readSubscriptionState(request);
    if (method === 'NOTIFY') {
      if (isTerminated || code === 408 || FATAL.has(code)) this.drop();
      else if (code < 300 && seconds !== undefined) this.grant(grantedSeconds(seconds));
    } else if (code < 300) {
      // A notifier may shorten a subscription, and never lengthen it (§4.2.1.1).
      response.Expire = Math.min(grantedSeconds(response.Expire ?? request.Expire), request.Expire ?? Infinity);
      this.grant(response.Expire);
    } else if (this.#expiresAt === undefined || FATAL.has(code)) {
      this.drop();
    }
  }

  grant(seconds: number): void {
    const dialogue = this.#dialogue;
    const { clock } = dialogue.context;
    const awaitsLastNotify = this.#role === 'subscriber' || seconds === 0;
    this.#expiresAt = clock.now() + seconds * 1000;
    this.changed();
    this.#timer?.cancel();
    this.#timer = clock.after(seconds * 1000 + (awaitsLastNotify ? TIMER_N_MS : 0), () => {
      if (this.#role === 'notifier') this.end('timeout');
      this.drop();
      dialogue.settle();
    });
  }

  /** Sends a NOTIFY of the host's own. A state that has to wait for its turn is read only then. */
  notify(read: () => Notification): void {
    if (this.isOver) return;
    if (this.#isNotifying) return void (this.#next = read);
    const seconds = Math.max(Math.round(((this.#expiresAt ?? 0) - this.#dialogue.context.clock.now()) / 1000), 1);
    this.#isNotifying = true;
    this.#dialogue.sendOwn(this.#notifyOf(`active;expires=${seconds}`, read()), () => {
      const next = this.#next;
      this.#isNotifying = false;
      this.#next = undefined;
      if (next) this.notify(next);
    });
  }

  /** Ends the subscription and tells the peer. A notifier gives the `reason`, and its last state. */
  end(reason: string, state?: Notification): void {
    const dialogue = this.#dialogue;
    const isEnding = ({ request }: { request: Request }): boolean =>
      this.#isOwn(request) && readSubscriptionState(request).isTerminated;
    const isToTell = !this.isOver && this.#expiresAt !== undefined && !dialogue.sent.all.some(isEnding);
    this.drop();
    if (!isToTell) return;
    dialogue.sendOwn(
      this.#role === 'notifier'
        ? this.#notifyOf(`terminated;reason=${reason}`, state)
        : { ...dialogue.nextBye, Type: 'SUBSCRIBE', Event: this.#event, Expire: 0 },
    );
  }

  /** Ends the subscription without a word. */
  drop(): void {
    if (this.isOver) return;
    this.#timer?.cancel();
    this.#dialogue.subscription = undefined;
    this.#dialogue.tenant.quota.subscriptions--;
    this.#dialogue.context.snapshots.ended(this);
  }

  changed(): void {
    if (this.#stored && this.#expiresAt !== undefined) this.#dialogue.context.snapshots.changed(this);
  }

  snapshot(): SubscriptionSnapshot | undefined {
    const { context, tenant } = this.#dialogue;
    const [dialogue, request] = [snapshotOf(this.#dialogue), this.#stored];
    const expiresAt = Math.round(wallTime(context.clock) + (this.#expiresAt ?? 0) - context.clock.now());
    this.goesOn = dialogue !== undefined;
    return dialogue && request && { kind: 'subscription', tenant: tenant.name, dialogue, request, expiresAt };
  }

  relinquish(): void {
    this.#dialogue.relinquish();
  }

  /** Each REFER of a dialogue has a subscription with an `id` of its own, and an earlier one's NOTIFY may still be open. */
  #isOwn(request: Request): boolean {
    const [ours, theirs] = [idOf(this.#event), idOf(request.Event)];
    return eventOf(request) === this.#package && (ours === undefined || theirs === undefined || ours === theirs);
  }

  #notifyOf(state: string, content: Notification | undefined): Request {
    return { ...this.#dialogue.nextBye, Type: 'NOTIFY', Event: this.#event, 'Subscription-State': state, ...content };
  }
}
