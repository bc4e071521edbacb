import type { Method } from '../../sandbox/contract/protocol/message.ts';
import type { Refusal } from '../../sandbox/contract/protocol/status.ts';
import type { Clock } from '../base/clock.ts';
import { RateLimiter } from '../base/rate-limiter.ts';
import type { TenantLimit } from '../config/schema.ts';
import type { Quota } from '../dialogue/interfaces.ts';
import type { TenantSettings } from './settings.ts';

interface QuotaOwner {
  readonly settings: TenantSettings;
  limitHit(limit: TenantLimit): void;
  /** Counts a hit of the limit, and returns the 503 that names it. */
  overloaded(limit: TenantLimit): Refusal;
}

/** What one tenant is using of the host, and whether its limits leave room for more. */
export class TenantQuota implements Quota {
  /** INVITE sessions on this node. */
  sessions = 0;
  /** INVITE sessions on the other nodes of a cluster, as of their last heartbeats. */
  remoteSessions = 0;
  /** On this node. One that a plugin relays counts twice. */
  subscriptions = 0;
  /** Counts against `limits.buffers`. */
  bytes = 0;
  /** Counts against `limits.sipBuffers`. */
  sipBytes = 0;
  /** Counts against `limits.callBuffers`. */
  callBytes = 0;
  users = 0;
  /** HTTP requests to the tenant's plugins that are under way. */
  requests = 0;
  /** The counters and gauges that the tenant's plugins have named. */
  series = 0;
  readonly #tenant: QuotaOwner;
  readonly #clock: Clock;
  readonly #newDialogues = new RateLimiter();
  readonly #snapshotBytes = new RateLimiter();

  constructor(tenant: QuotaOwner, clock: Clock) {
    this.#tenant = tenant;
    this.#clock = clock;
  }

  /** The share of `limits.buffers` that is in use; 1 is all of it. */
  get fullness(): number {
    return this.bytes / this.#tenant.settings.limits.buffers;
  }

  /** Counts a new dialogue in either direction, or returns the reason to refuse it. */
  admit({ Type, Event }: { Type?: Method; Event?: unknown }): Refusal | undefined {
    const tenant = this.#tenant;
    const { sessions, subscriptions, dialogueRate } = tenant.settings.limits;
    if (Type === 'INVITE' && this.sessions + this.remoteSessions >= sessions) return tenant.overloaded('sessions');
    if (Type === 'SUBSCRIBE' && Event !== undefined && this.subscriptions >= subscriptions)
      return tenant.overloaded('subscriptions');
    // The second half of the buffers is reserved for existing dialogues.
    if (this.fullness >= 0.5) return tenant.overloaded('buffers');
    return this.#newDialogues.take(dialogueRate, this.#clock.now()) ? undefined : tenant.overloaded('dialogueRate');
  }

  /** Reserves bytes for a call. Returns `false`, and reserves nothing, if `limits.callBuffers` has no room. */
  holdCallBytes(bytes: number): boolean {
    const hasRoom = this.callBytes + bytes <= this.#tenant.settings.limits.callBuffers;
    if (hasRoom) this.callBytes += bytes;
    else this.#tenant.limitHit('callBuffers');
    return hasRoom;
  }

  /** The store works in real time, whatever the host's clock is. */
  takeSnapshotBytes(bytes: number): boolean {
    const isWithin =
      this.#snapshotBytes.spend(bytes, this.#tenant.settings.limits.snapshotRate, performance.now()) <= 1;
    if (!isWithin && bytes > 0) this.#tenant.limitHit('snapshotRate');
    return isWithin;
  }

  requestRefusal(): Refusal | undefined {
    return this.fullness >= 1 ? this.#tenant.overloaded('buffers') : undefined;
  }
}
