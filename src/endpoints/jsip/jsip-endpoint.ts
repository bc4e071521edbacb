import type { DropReason } from '../../../metrics/stats.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import { isFirstRequest, type Message, type Request } from '../../../sandbox/contract/protocol/message.ts';
import { SipField } from '../../../sandbox/contract/protocol/sip-fields.ts';
import type { Timer } from '../../base/clock.ts';
import { RateLimiter } from '../../base/rate-limiter.ts';
import type { ClientLimit } from '../../config/schema.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import type { Callee, PeerSnapshot, ProxiedDialogue } from '../../dialogue/interfaces.ts';
import { MessageQueue } from '../../dialogue/message-queue.ts';
import { withheld } from '../../dialogue/privacy.ts';
import { hasDialogue } from '../../dialogue/stack.ts';
import type { Reader } from '../../tenants/fair-scheduler.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import { CloseCode, type Connection } from './connection.ts';
import type { TransportContext } from './context.ts';
import { assertIdentity } from './identity.ts';
import { BadFrame, parseFrame } from './parse.ts';

/** Unread output below this is the ordinary flow of a socket, and is not counted against the tenant. */
const ORDINARY_BACKLOG = 64 * 1024;

/** During a `hold`, the socket is still read until this many frames are held. */
const MAX_HELD_FRAMES = 32;

export const REPLACED = 'replaced by a newer connection';

export type Frame = [text: string, isAuthenticated: boolean];

/** A JSIP user or server. The endpoint outlasts its connections: while it has none, messages wait for the next. */
export class JsipEndpoint implements Callee {
  readonly id: string;
  idAsJson: string | undefined;
  readonly dialogues = new ChurnMap<string, Dialogue>();
  proxied: ChurnMap<string, ProxiedDialogue> | undefined;
  connection: Connection | undefined;
  /** Called when the endpoint has lost its connection. */
  onAway: (() => void) | undefined;
  /** Whether it may be told who a party is that has asked for privacy. */
  protected readonly isTrusted: boolean = false;
  readonly #context: TransportContext;
  readonly #lost: (endpoint: JsipEndpoint) => void;
  readonly #away = new MessageQueue();
  readonly #rate = new RateLimiter();
  #tenant: Tenant;
  /** The bytes that the endpoint has added to its tenant's quota. */
  #heldBytes = 0;
  #isThrottled = false;
  #held: { frames: Frame[]; until: Promise<void> } | undefined;
  #grace: Timer | undefined;
  #isLost = false;

  constructor(context: TransportContext, id: string, tenant: Tenant, lost: (endpoint: JsipEndpoint) => void) {
    this.#context = context;
    this.id = id;
    this.#tenant = tenant;
    this.#lost = lost;
  }

  get tenant(): Tenant {
    return this.#tenant;
  }

  set tenant(next: Tenant) {
    this.#tenant.quota.bytes -= this.#heldBytes;
    next.quota.bytes += this.#heldBytes;
    this.#tenant = next;
  }

  get isInClear(): boolean {
    return !this.#context.config.current.rtc.tls;
  }

  /** The endpoint's dialogues on all nodes. */
  get dialogueCount(): number {
    return this.dialogues.size + (this.proxied?.size ?? 0);
  }

  /** Half of each queue is reserved for existing dialogues, so that new dialogues cannot make a call overflow it. */
  get takesNewDialogues(): boolean {
    const { awayMessages, unreadOutput, dialogues } = this.#tenant.settings.clients;
    let limit: ClientLimit | undefined;
    if (this.#away.size * 2 >= awayMessages) limit = 'awayMessages';
    else if (this.#unreadBytes * 2 >= unreadOutput) limit = 'unreadOutput';
    else if (this.dialogueCount >= dialogues) limit = 'dialogues';
    if (limit) this.#limitHit(limit);
    return !limit && !this.#isLost;
  }

  /** Uses this connection from now on, and closes the previous one, if any. */
  attach(connection: Connection, isAuthenticated = false): void {
    this.#grace?.cancel();
    this.connection?.close(CloseCode.replaced, REPLACED);
    this.connection = connection;
    const reader: Reader = {
      handle: (text) => this.#receive(text, isAuthenticated),
      pause: (until) => connection.pause(until),
    };
    connection.listen({
      frame: (text) => this.#tenant.scheduler.take(reader, text),
      oversized: () => this.#limitHit('frameSize'),
      written: () => this.#checkOutput(),
      closed: () => this.detach(),
    });
    for (const message of this.#away.take()) connection.send(this.#frameOf(message));
    this.#checkOutput();
  }

  /** Closes the connection. The dialogues wait for the next one. */
  disconnect(code: number, reason: string): void {
    if (!this.connection) return;
    this.connection.close(code, reason);
    this.detach();
  }

  /** Starts the reconnect grace. */
  detach(): void {
    const { clock, config } = this.#context;
    this.connection = undefined;
    this.#checkOutput();
    this.#grace?.cancel();
    this.#grace = clock.after(config.current.jsip.reconnectGrace, () => {
      if (this.dialogueCount > 0) this.#tenant.peerHasGone(this.id);
      this.lose();
    });
    this.onAway?.();
  }

  send(message: Message): void {
    if (this.connection?.isOpen) return this.connection.send(this.#frameOf(message));
    if (this.#isLost) return;
    this.#away.add(message);
    this.#checkOutput();
  }

  snapshot(): PeerSnapshot {
    return { kind: 'client', id: this.id, tenant: this.#tenant.name };
  }

  isAwayFrom(): boolean {
    return this.connection?.isOpen !== true;
  }

  #frameOf(message: Message): string {
    const shown = this.isTrusted ? message : withheld(message);
    return JSON.stringify(shown.Code === 503 ? { ...shown, [SipField.unavailable]: undefined } : shown);
  }

  withdraw(request: Request): void {
    if (this.#away.remove(request)) this.#checkOutput();
  }

  pause(until: Promise<void>): void {
    this.connection?.pause(until);
  }

  /** Like {@link pause}, but frames are read and held, so that they survive if the connection closes. */
  hold(until: Promise<void>): void {
    const held = (this.#held = { frames: [] as Frame[], until });
    void until.then(() => {
      this.#held = undefined;
      this.inherit(held.frames);
    });
  }

  /** Takes frames that the client sent earlier. They go ahead of any that are being held. */
  inherit(frames: Frame[]): void {
    if (this.#held) this.#held.frames.unshift(...frames);
    else for (const frame of frames) this.#receive(...frame);
  }

  dropped(reason: DropReason, detail: string): void {
    this.#context.stack.dropped(reason);
    this.#tenant.throttledLog.warn(reason, { userid: this.id }, `dropped a frame: ${detail}`);
  }

  /** Ends the endpoint's dialogues and frees all its state. */
  lose(code: number = CloseCode.goingAway, reason = ''): void {
    this.#giveUp(code, reason);
    this.#context.stack.losePeer(this);
  }

  /**
   * Called when the user has connected to another node. Returns the messages left over in each direction. The caller
   * moves the dialogues.
   */
  giveWay(): { waiting: Message[]; unread: Frame[] } {
    const left = { waiting: this.#away.take(), unread: this.#held?.frames.splice(0) ?? [] };
    this.#giveUp(CloseCode.replaced, REPLACED);
    return left;
  }

  #giveUp(code: number, reason: string): void {
    if (this.#isLost) return;
    this.#isLost = true;
    this.#grace?.cancel();
    this.#away.take();
    this.#lost(this);
    this.connection?.close(code, reason);
    this.connection = undefined;
    this.#checkOutput();
  }

  get #unreadBytes(): number {
    return this.#away.bytes + (this.connection?.unreadBytes ?? 0);
  }

  #checkOutput(): void {
    const tenant = this.#tenant;
    const { awayMessages, unreadOutput } = tenant.settings.clients;
    const unread = this.#unreadBytes;
    const held = unread > ORDINARY_BACKLOG ? unread : this.#away.bytes;
    tenant.quota.bytes += held - this.#heldBytes;
    this.#heldBytes = held;
    if (this.#away.size > awayMessages) this.#overflow('awayMessages');
    else if (unread > unreadOutput) this.#overflow('unreadOutput');
    else if (unread > ORDINARY_BACKLOG && tenant.quota.fullness >= 1) this.#overflow('buffers');
  }

  /**
   * Drops the endpoint, since its dialogues cannot go on with messages missing. They end in a microtask, because the
   * stack may be our caller.
   */
  #overflow(limit: 'awayMessages' | 'unreadOutput' | 'buffers'): void {
    if (limit === 'buffers') this.#tenant.limitHit(limit);
    else this.#limitHit(limit);
    this.#giveUp(CloseCode.policy, `${limit === 'buffers' ? 'limits' : 'clients'}.${limit}`);
    queueMicrotask(() => this.lose());
  }

  #receive(text: string | undefined, isAuthenticated: boolean): void {
    const { stack } = this.#context;
    const { jsonDepth, dialogues } = this.#tenant.settings.clients;
    if (this.#held && text !== undefined) {
      if (this.#held.frames.push([text, isAuthenticated]) >= MAX_HELD_FRAMES) this.pause(this.#held.until);
      return;
    }
    const isTooFast = this.#isTooFast();
    if (text === undefined || this.#isLost) return;
    const message = parseFrame(text, jsonDepth);
    if (message instanceof BadFrame) return this.#rejectFrame(message);
    const isOver = isTooFast || this.dialogueCount >= dialogues;
    if (isOver && isFirstRequest(message) && !hasDialogue(this, message.DialogueID))
      return stack.reject(
        this,
        message as Request,
        this.#tenant.clientOverloaded(isTooFast ? 'messageRate' : 'dialogues', this.id),
      );
    stack.receive(this, message, isAuthenticated ? assertIdentity(message, text, this.id) : text);
  }

  #rejectFrame({ isTooDeep, request, fault }: BadFrame): void {
    if (isTooDeep) this.#limitHit('jsonDepth');
    if (request) this.#context.stack.reject(this, request, { code: 400, reason: fault });
    else this.dropped('malformed', fault);
  }

  /** Counts a frame. A client that is 2 s ahead of `clients.messageRate` is paused until it is only 1 s ahead. */
  #isTooFast(): boolean {
    const { clock } = this.#context;
    const ahead = this.#rate.spend(1, this.#tenant.settings.clients.messageRate, clock.now());
    if (ahead > 2 && !this.#isThrottled) {
      this.#isThrottled = true;
      this.#limitHit('messageRate');
      const rest = new Promise<void>((resume) => clock.after((ahead - 1) * 1000, resume));
      this.pause(rest.then(() => void (this.#isThrottled = false)));
    }
    return ahead > 1;
  }

  #limitHit(limit: ClientLimit): void {
    this.#tenant.clientLimitHit(limit, { userid: this.id });
  }
}
