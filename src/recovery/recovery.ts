/** Joins the parts by which calls, registrations and subscriptions outlive their host. */
import { rm } from 'node:fs/promises';
import { setTimeout as sleep } from 'node:timers/promises';
import { RecoveryStats, type RecoveryReading } from '../../metrics/stats.ts';
import { Call } from '../calls/call.ts';
import { Leg } from '../calls/leg.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { PeerSnapshot } from '../dialogue/interfaces.ts';
import { hasDialogue } from '../dialogue/stack.ts';
import { Subscription } from '../dialogue/subscription.ts';
import { localPeerOf } from './dialogue-restorer.ts';
import { Pacer } from './pacer.ts';
import { PartyCheck } from './party-check.ts';
import { Restoration, type RestorationParts } from './restoration.ts';
import type { DatabaseThread } from './store/database-thread.ts';
import type { SnapshotStore } from './store/snapshot-store.ts';
import { Takeover } from './takeover.ts';

const POLL_MS = 50;
/** After a takeover, the time for the heir's messages to reach the other nodes. */
const SPREAD_MS = 300;

export interface RecoveryParts extends Omit<RestorationParts, 'pacer' | 'stats'> {
  database: DatabaseThread;
  store: SnapshotStore;
}

export class Recovery {
  /** Set once calls have been left to the next host. A request that matches no dialogue may then be for one of them. */
  hasLeftCalls = false;
  readonly #parts: RecoveryParts & RestorationParts;
  readonly #takeover: Takeover;
  #settling: Promise<void> | undefined;

  constructor(given: RecoveryParts) {
    const parts = (this.#parts = { ...given, pacer: new Pacer(), stats: new RecoveryStats() });
    this.#takeover = new Takeover({ ...parts, newRestoration: () => new Restoration(parts) });
  }

  get isOn(): boolean {
    return this.#parts.config.current.calls.durable;
  }

  /** Why the calls would not be restored if the host stopped now. */
  get trouble(): string | undefined {
    return this.isOn ? this.#parts.store.trouble : 'calls.durable is false';
  }

  /** Restores what the last run of this host has left, and closes the records of its other calls. */
  async open(): Promise<void> {
    const { billing, database, cluster } = this.#parts;
    const remains = [...billing.remains.values()];
    // Even a node that no longer stores calls must not close those that another node has taken from it.
    const mayHaveHeir = cluster() !== undefined && remains.some(({ storedIn }) => storedIn !== undefined);
    const isToRead = mayHaveHeir || (this.isOn && (await database.exists()));
    await billing.closeRemains(remains.filter(({ storedIn }) => !isToRead || storedIn === undefined));
    if (isToRead) await this.#takeover.look();
    // A later run with `calls.durable` must not restore the calls that have ended now.
    if (!this.isOn || cluster())
      for (const suffix of ['', '-wal', '-shm'])
        await rm(database.path + suffix, { force: true }).catch(() => undefined);
  }

  /** Call when the host reads its sockets. The parties of restored calls are checked from then on. */
  start(): void {
    this.#parts.pacer.start();
  }

  /** Call when a node is lost or has left, and when NATS has returned. */
  look(): void {
    if (this.isOn) void this.#takeover.look();
  }

  get isSettled(): boolean {
    return this.#takeover.isSettled && !this.#settling;
  }

  /** Resolves when every call of a lost node has another node, as far as that is going to happen. */
  settled(): Promise<void> {
    if (this.isSettled) return Promise.resolve();
    return (this.#settling ??= this.#untilSettled().finally(() => (this.#settling = undefined)));
  }

  /** Whether the dialogue would go on at the next host. */
  keeps({ owner }: Dialogue): boolean {
    return owner instanceof Leg && this.#parts.store.keeps(owner.call);
  }

  /** How many legs of these calls would go on at the next host. */
  keptLegsOf(calls: IteratorObject<Call>): number {
    return calls.reduce((sum, call) => sum + (this.#parts.store.keeps(call) ? call.legs.length : 0), 0);
  }

  /** The edge of a dialogue has gone, so this node becomes the edge too. Returns `false` if that cannot be done. */
  takeEdge(dialogue: Dialogue, stored: PeerSnapshot): boolean {
    const { id, owner } = dialogue;
    const peer = localPeerOf(this.#parts, id, stored);
    if (!peer || hasDialogue(peer, id)) return false;
    dialogue.moveTo(peer);
    for (const { request } of dialogue.sent.all) peer.send(request);
    if (owner instanceof Leg)
      owner.call.trace?.note('log', `${peer.id} moves to this node`, 'The node that had its SIP dialogue has gone');
    this.check(dialogue);
    return true;
  }

  /** Asks the parties of the dialogue's call whether they are still in it. A BYE may have been lost with an edge. */
  check({ owner }: Dialogue): void {
    const { pacer, config, stats } = this.#parts;
    if (owner instanceof Leg && this.isOn)
      pacer.add(new PartyCheck([owner.call], config.current.jsip.reconnectGrace, () => stats.unconfirmed++).step);
  }

  // As the host stops.

  /** Leaves the calls that can go on to the next host, and the subscriptions too if asked. Resolves to whether it could. */
  async leaveCalls(withSubscriptions: boolean): Promise<boolean> {
    const { store } = this.#parts;
    if (!this.isOn || (store.size + store.waiting > 0 && !(await store.flush()))) return false;
    this.hasLeftCalls = true;
    store.freeze((source) => source instanceof Call || (withSubscriptions && source instanceof Subscription));
    return true;
  }

  /** Stores the registrations and the last changes. Resolves to whether it could. */
  async close(): Promise<boolean> {
    const { store, database, pacer, log } = this.#parts;
    pacer.stop();
    await this.#takeover.stop();
    store.freeze((source) => !source.relinquish);
    const isStored = await store.close();
    if (!isStored && store.size > 0)
      log.error('the last changes are not stored, so the next host may restore calls that have ended');
    const isSpent = isStored && store.hasLease && store.size === 0 && !this.#takeover.hasUncopied;
    if (isSpent) await database.run('erase', store.set, false).catch(() => undefined);
    await database.close();
    return isStored;
  }

  reading(): RecoveryReading {
    const { stats, store } = this.#parts;
    const { size: stored, waiting, failures } = store;
    return { stats, stored, waiting, failures, isUp: store.trouble === undefined };
  }

  async #untilSettled(): Promise<void> {
    for (let settledMs = 0; settledMs < SPREAD_MS; settledMs = this.#takeover.isSettled ? settledMs + POLL_MS : 0)
      await sleep(POLL_MS);
  }
}
