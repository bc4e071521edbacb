import type { Socket } from 'node:net';
import type { ListeningPoint } from '../../../../sandbox/contract/protocol/sip-local.ts';
import type { Clock, Timer } from '../../../base/clock.ts';
import type { FairScheduler, Reader } from '../../../tenants/fair-scheduler.ts';
import type { Tenant } from '../../../tenants/tenant.ts';
import type { Bytes } from '../syntax/message.ts';
import { nameOfFlow, type Flow, type Receiver } from './flow.ts';

/** A connection that no registration and no dialogue has used for this long is closed. */
const UNCLAIMED_MS = 120_000;
const KEEP_ALIVE_MS = 60_000;
/** A peer that leaves more than this unread is cut off. */
const MAX_UNREAD_BYTES = 4 * 2 ** 20;

export interface ConnectionContext {
  readonly clock: Clock;
  readonly receiver: Receiver;
  /** The scheduler for connections whose tenant is not known yet. */
  readonly strangers: FairScheduler;
  readonly connections: Set<Connection>;
  readonly connectionsByName: Map<string, Connection>;
}

/** What TCP, TLS and WebSocket flows have in common. */
export abstract class Connection implements Flow {
  readonly local: ListeningPoint;
  readonly address: string;
  readonly port: number;
  /** Resolves when the connection has closed. */
  readonly gone: Promise<void>;
  protected readonly context: ConnectionContext;
  protected readonly socket: Socket;
  readonly #reader: Reader;
  readonly #claims = new Set<() => void>();
  #scheduler: FairScheduler;
  #claimant: FairScheduler;
  #waiting = 0;
  #wasClaimed = false;
  #timer: Timer;

  constructor(context: ConnectionContext, local: ListeningPoint, socket: Socket, address: string, port: number) {
    this.context = context;
    this.local = local;
    this.socket = socket;
    this.address = address;
    this.port = port;
    this.#scheduler = this.#claimant = context.strangers;
    this.#timer = this.#watchUse();
    this.#reader = {
      handle: (bytes) => {
        this.#waiting--;
        if (bytes === undefined) this.send('\r\n');
        else if (bytes !== '') context.receiver.message(bytes, this);
      },
      pause: (until) => {
        socket.pause();
        void until.then(() => socket.resume());
      },
    };
    this.gone = new Promise((resolve) => socket.once('close', () => resolve()));
    context.connections.add(this);
    context.connectionsByName.set(nameOfFlow(this), this);
    socket.setNoDelay().setKeepAlive(true, KEEP_ALIVE_MS);
    socket.on('error', () => socket.destroy());
    socket.once('close', () => {
      this.#timer.cancel();
      context.connections.delete(this);
      if (context.connectionsByName.get(nameOfFlow(this)) === this) context.connectionsByName.delete(nameOfFlow(this));
      for (const closed of this.#claims) closed();
    });
  }

  get isOpen(): boolean {
    return this.socket.writable;
  }

  send(bytes: Bytes, failed?: () => void): void {
    if (this.socket.writableLength > MAX_UNREAD_BYTES) this.close();
    if (this.isOpen) this.put(bytes, failed);
    else if (failed) queueMicrotask(failed);
  }

  claim(tenant: Tenant | undefined, closed: () => void): () => void {
    if (tenant) this.#claimant = tenant.scheduler;
    this.#wasClaimed = true;
    this.#claims.add(closed);
    return () => this.#claims.delete(closed);
  }

  close(): void {
    this.socket.destroy();
  }

  /** Queues a message for the scheduler. `undefined` is a ping, and `''` is input that is counted but not answered. */
  protected take(bytes: Bytes | undefined): void {
    // The connection changes schedulers only while it has nothing queued, which keeps its messages in order.
    if (this.#waiting++ === 0) this.#scheduler = this.#claimant;
    this.#scheduler.take(this.#reader, bytes);
  }

  protected abstract put(bytes: Bytes, failed?: () => void): void;

  #watchUse(): Timer {
    return this.context.clock.after(UNCLAIMED_MS, () => {
      if (this.#wasClaimed) this.#timer = this.#watchUse();
      else this.close();
      this.#wasClaimed = this.#claims.size > 0;
    });
  }
}
