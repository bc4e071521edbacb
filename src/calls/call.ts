import { randomUUID } from 'node:crypto';
import { wallTime, type Timer } from '../base/clock.ts';
import type { SnapshotSource } from '../base/snapshots.ts';
import type { CallRecord, RecordListener } from '../charging/call-record.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Trace } from '../trace/trace.ts';
import type { CallTable } from './call-table.ts';
import { Leg, type LegListener } from './leg.ts';
import { snapshotOfCall, type CallSnapshot } from './snapshot.ts';

/** What a call takes of the host's memory beside its saved state. It is counted with that, which can outlast the legs. */
const SAVED_OVERHEAD_BYTES = 1024;

/** The instance that a call is attached to. */
export interface Attachment {
  /** Called whenever the call has lost a leg. */
  legRemoved(): void;
  /** The call goes on at another host, so the plugin must do no more for it. */
  relinquished(): void;
}

/**
 * - `plugin`: each message goes to the plugin.
 * - `relayed`: the host relays, and the instance can take the call back.
 * - `unattached`: the host relays, and the call has no instance.
 */
export type CallControl = 'plugin' | 'relayed' | 'unattached';

export type OnFailure = 'auto' | 'keep' | 'end';

/** The legs of one task, or two legs that a plugin has bridged. It can outlive the instance that set it up. */
export class Call implements SnapshotSource {
  readonly table: CallTable;
  /** The plugin's version and shard that the call is attached to, or was last. */
  version: number;
  shard: number;
  /** That of the version. */
  onFailure: OnFailure;
  attachment: Attachment | undefined;
  /** As of its last snapshot. */
  goesOn = false;
  /** Its legs whose dialogues have not ended. */
  legs: readonly Leg[] = [];
  /** The two legs that the plugin has bridged last. They stay here after they have ended. */
  pair: readonly [Leg, Leg] | undefined;
  /** Whether those two are still linked. */
  isBridged = false;
  /** The first of the pair whose peer has ended the call. */
  hungUp: Leg | undefined;
  /** When the caller was answered, by the host's clock. Until then, when the first leg was. */
  answeredAt: number | undefined;
  hasOutlived = false;
  isCheckingMedia = false;
  /** How often an instance has failed while it was resuming this call. */
  failedResumes = 0;
  #id: string | undefined;
  #trace: Trace | undefined;
  #isRelayed = false;
  #isCallerAnswered = false;
  #isSnapshotDue = false;
  #saved: string | undefined;
  #deadline: Timer | undefined;

  constructor(table: CallTable, version: number, shard: number, onFailure: OnFailure, id?: string) {
    this.#id = id;
    this.onFailure = onFailure;
    this.table = table;
    this.version = version;
    this.shard = shard;
  }

  /** Made on first use, since most calls are never asked for theirs. */
  get id(): string {
    return (this.#id ??= randomUUID());
  }

  hasId(id: string): boolean {
    return this.#id === id;
  }

  get trace(): Trace | undefined {
    return this.#trace;
  }

  /** The first trace that a leg is in becomes the call's. */
  traceIn(trace: Trace | undefined): void {
    if (!trace || this.#trace) return;
    this.#trace = trace;
    trace.call ??= this.id;
  }

  get tenant(): Tenant {
    return this.table.plugin.tenant;
  }

  get isRelayed(): boolean {
    return this.#isRelayed;
  }

  /** Whether the leg's messages go to the relay. */
  relays(leg: Leg): boolean {
    return this.#isRelayed && this.linkedTo(leg) !== undefined;
  }

  get control(): CallControl {
    return !this.attachment ? 'unattached' : this.#isRelayed ? 'relayed' : 'plugin';
  }

  /** Whether two parties are talking. */
  get isUp(): boolean {
    return this.isBridged && this.pair?.every((leg) => leg.isEstablished) === true;
  }

  /** Whether it would go on if its instance were lost now. */
  get outlivesInstance(): boolean {
    return this.isBridged && (this.onFailure === 'keep' || (this.onFailure === 'auto' && this.#isRelayed));
  }

  get isOver(): boolean {
    return this.legs.length === 0;
  }

  /** Milliseconds since 1970. */
  get answeredTime(): number | undefined {
    const { clock } = this.table.plugin.context;
    return this.answeredAt === undefined ? undefined : wallTime(clock) - (clock.now() - this.answeredAt);
  }

  /** The JSON that the plugin has saved for its next instance. */
  get saved(): string | undefined {
    return this.#saved;
  }

  /** If the tenant has no room for it, the call keeps none at all, since the older state would mislead. */
  save(json: string | undefined): void {
    const { quota } = this.tenant;
    if (this.#saved !== undefined) quota.callBytes -= this.#saved.length + SAVED_OVERHEAD_BYTES;
    this.#saved = json !== undefined && quota.holdCallBytes(json.length + SAVED_OVERHEAD_BYTES) ? json : undefined;
    this.changed();
  }

  // Its legs.

  addLeg(dialogue: Dialogue, listener: LegListener | undefined, isOutgoing?: boolean): Leg {
    const leg = new Leg(this, dialogue, listener, isOutgoing);
    this.legs = this.legs.concat(leg);
    return leg;
  }

  /** Its legs, and those of the pair that have ended. */
  get knownLegs(): readonly Leg[] {
    const { legs, pair } = this;
    if (!pair || (legs.includes(pair[0]) && legs.includes(pair[1]))) return legs;
    return [...new Set([...legs, ...pair])];
  }

  linkedTo(leg: Leg): Leg | undefined {
    const { pair } = this;
    if (!pair || !this.isBridged) return undefined;
    return leg === pair[0] ? pair[1] : leg === pair[1] ? pair[0] : undefined;
  }

  /** Both legs must be established. One that is in another call moves to this one, with the time that it has lasted. */
  link(first: Leg, second: Leg): void {
    this.pair = [first, second];
    this.isBridged = true;
    this.hungUp = undefined;
    for (const leg of this.pair) {
      const { call: source } = leg;
      if (source === this) continue;
      leg.call = this;
      this.legs = this.legs.concat(leg);
      this.answeredAt = Math.min(this.answeredAt ?? Infinity, source.answeredAt ?? Infinity);
      this.setDeadline();
      this.traceIn(source.trace);
      source.#remove(leg);
    }
    this.changed();
  }

  /** A party that has hung up no longer decides why the call ends, since the plugin has something else in mind. */
  unlink(): void {
    this.isBridged = false;
    this.hungUp = undefined;
    this.changed();
  }

  /** An announcement may have been answered long before the caller is, and is not the start of the call. */
  answered(isCaller: boolean, at = this.table.plugin.context.clock.now()): void {
    if (this.answeredAt !== undefined && (!isCaller || this.#isCallerAnswered)) return;
    this.#isCallerAnswered = isCaller;
    this.answeredAt = Math.round(at);
    this.setDeadline();
    this.changed();
  }

  legEnded(leg: Leg): void {
    leg.media.clear(this.tenant);
    if (this.relays(leg) && this.linkedTo(leg)?.isEstablished) this.table.relay.add(leg, 'hangUp');
    this.#remove(leg);
  }

  #remove(leg: Leg): void {
    this.legs = this.legs.filter((other) => other !== leg);
    this.attachment?.legRemoved();
    if (!this.isOver) return this.changed();
    this.#deadline?.cancel();
    if (!this.attachment) this.#closeRecords();
    this.table.remove(this);
  }

  // Who relays.

  /** From now on the host relays between the pair. */
  relay(): void {
    if (this.#isRelayed || !this.pair) return;
    this.#isRelayed = true;
    this.table.relayed++;
    this.changed();
    this.table.relay.takeOver(this.pair);
  }

  /** From now on the plugin gets the messages. The relay finishes the exchanges that it has begun. */
  stopRelaying(): void {
    if (this.#isRelayed) this.table.relayed--;
    this.#isRelayed = false;
    this.changed();
  }

  /** Its instance has let go of it, and of every leg but the pair. */
  detach(): void {
    this.attachment = undefined;
    for (const leg of this.pair ?? []) leg.listener = undefined;
    const listener: RecordListener = { cutOff: () => this.end() };
    for (const record of this.records) record.listen(listener);
    if (this.isOver) this.#closeRecords();
    else this.relay();
  }

  // Beyond this run of the host.

  /** A call is stored from its first answer. */
  changed(): void {
    if (this.#isSnapshotDue || this.answeredAt === undefined || this.isOver) return;
    this.#isSnapshotDue = true;
    this.table.plugin.context.snapshots.changed(this);
  }

  snapshot(): CallSnapshot | undefined {
    this.#isSnapshotDue = false;
    const snapshot = snapshotOfCall(this);
    this.goesOn = snapshot?.bridge !== undefined;
    return snapshot;
  }

  /** A leg that is not established is in no snapshot, and so ends in the usual way. */
  relinquish(): void {
    const { legs, attachment, records } = this;
    for (const record of records) record.relinquish();
    this.unlink();
    attachment?.relinquished();
    this.attachment = undefined;
    this.save(undefined);
    for (const leg of legs) {
      const { dialogue, session } = leg;
      leg.listener = dialogue.owner = undefined;
      if (session.state === 'established') dialogue.relinquish();
      else dialogue.terminate(503);
      leg.ended();
    }
  }

  // Its end.

  /** Ends every leg, whatever the plugin does. `cause` is for the CDR. */
  end(cause?: string): void {
    const { legs } = this;
    if (cause !== undefined) for (const record of this.records) record.setCause(cause);
    for (const leg of legs) leg.change?.abandon();
    for (const { dialogue } of legs) dialogue.cutOff();
  }

  /** Call again when the time that the table allows has changed. */
  setDeadline(): void {
    const { table, answeredAt } = this;
    const endsAt = answeredAt === undefined ? Infinity : table.deadlineOf(answeredAt);
    this.#deadline?.cancel();
    if (endsAt === Infinity) return;
    const { clock } = table.plugin.context;
    this.#deadline = clock.after(Math.max(Math.round(endsAt - clock.now()), 0), () => table.timeIsUp(this));
  }

  get records(): CallRecord[] {
    return this.knownLegs.flatMap(({ record }) => record ?? []);
  }

  /** The cause for the CDR, if a party has hung up. The leg that a record times is the paying party's: the caller. */
  hangUpCause(recorded: Leg): string | undefined {
    return this.hungUp && (this.hungUp === recorded ? 'callerHungUp' : 'calleeHungUp');
  }

  #closeRecords(): void {
    for (const leg of this.pair ?? [])
      leg.record?.close({ cause: this.hangUpCause(leg) ?? 'released', closedBy: 'host' });
  }
}
