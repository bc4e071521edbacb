import type { BridgedLeg } from '../../../sandbox/contract/boundary/calls.ts';
import { LOAD_TASK, type Event } from '../../../sandbox/contract/boundary/turn.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import type { CallTable } from '../../calls/call-table.ts';
import type { Attachment, Call, OnFailure } from '../../calls/call.ts';
import { noteEdit } from '../../calls/in-transit.ts';
import type { Leg, LegListener } from '../../calls/leg.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import { eventText } from './event-text.ts';
import type { HandleTable } from './handle-table.ts';

/** The instance that the calls are attached to. */
export interface CallOwner {
  readonly handles: HandleTable;
  readonly version: { readonly number: number };
  readonly shard: number;
  readonly onFailure: OnFailure;
  post(event: string): void;
  postSoon(event: string): void;
}

/** One call, with the id, task number and handles by which one instance knows it. */
export class CallEntry implements Attachment {
  readonly call: Call;
  readonly task: number;
  /** Set when the call is first linked: the guest's number for the call, and the handles of its two bridged legs. */
  id: number | undefined;
  first = 0;
  second = 0;
  readonly #calls: AttachedCalls;

  constructor(calls: AttachedCalls, call: Call, task: number) {
    this.#calls = calls;
    this.call = call;
    this.task = task;
  }

  legRemoved(): void {
    this.#calls.review(this);
  }

  relinquished(): void {
    this.#calls.relinquish(this);
  }
}

/** The calls that one instance is attached to. It carries out the guest's commands about them. */
export class AttachedCalls {
  /** How many of these calls the host is relaying. */
  relayed = 0;
  readonly #owner: CallOwner;
  readonly #table: CallTable;
  /** The call that a task's next leg joins. */
  readonly #byTask = new ChurnMap<number, CallEntry>();
  /** The calls that have been bridged, by the guest's number. An ended call stays for as long as it has saved state. */
  readonly #byId = new ChurnMap<number, CallEntry>();

  constructor(owner: CallOwner, table: CallTable) {
    this.#owner = owner;
    this.#table = table;
  }

  get bridged(): CallEntry[] {
    return [...this.#byId.values()];
  }

  get bridgedCount(): number {
    return this.#byId.size;
  }

  ofTask(task: number): Call | undefined {
    return this.#byTask.get(task)?.call;
  }

  find(id: number): CallEntry | undefined {
    return this.#byId.get(id);
  }

  /** A task's sessions form one call. The load task may place many calls, so each of its sessions starts a new call. */
  addLeg(dialogue: Dialogue, task: number, listener: LegListener): Leg {
    let entry = this.#byTask.get(task);
    if (!entry) {
      entry = this.#open(task);
      if (task !== LOAD_TASK) this.#byTask.set(task, entry);
    }
    return entry.call.addLeg(dialogue, listener);
  }

  /**
   * Links two legs. If one has ended before the guest knew it, nothing is linked, and the guest gets that leg's end.
   */
  link(id: number, [first, firstRewrites]: BridgedLeg, [second, secondRewrites]: BridgedLeg): void {
    const { handles } = this.#owner;
    const [a, b] = [handles.legOf(first), handles.legOf(second)];
    const known = this.#byId.get(id);
    if (known?.call.isRelayed) return;
    known?.call.unlink();
    if (!a?.isEstablished || !b?.isEstablished || a === b || a.call.linkedTo(a) || b.call.linkedTo(b)) return;
    if (known?.call.isOver) this.forget(known);
    const own = a.call.attachment as CallEntry;
    const entry = this.#byId.get(id) ?? (own.id === undefined ? own : this.#open(own.task));
    entry.id = id;
    entry.first = first;
    entry.second = second;
    this.#byId.set(id, entry);
    a.rewritesOrigin = firstRewrites;
    b.rewritesOrigin = secondRewrites;
    entry.call.link(a, b);
  }

  unlink(id: number): void {
    const call = this.#byId.get(id)?.call;
    if (call && !call.isRelayed) call.unlink();
  }

  detach(id: number, first: number, second: number): void {
    const entry = this.#byId.get(id);
    const isLinked = entry?.call.isBridged && entry.first === first && entry.second === second;
    if (!isLinked) return this.#endUnlinked(first, second);
    if (entry.call.control !== 'plugin') return;
    this.#setRelayed(entry, true);
    entry.call.relay();
    this.review(entry);
  }

  /** Hands a relayed call back to the guest. If the call is ending, the host keeps it and answers with `callEnded`. */
  attach(id: number): void {
    const entry = this.#byId.get(id);
    this.#table.relay.flush();
    const pair = entry?.call.pair;
    if (!pair || entry.call.control !== 'relayed' || !entry.call.isUp) return;
    this.#setRelayed(entry, false);
    entry.call.stopRelaying();
    this.#owner.post(JSON.stringify(['attached', entry.first, [pair[0].status, pair[1].status]] satisfies Event));
  }

  passOn(handle: number, cseq: number): void {
    const leg = this.#owner.handles.legOf(handle);
    if (leg) noteEdit(leg, cseq);
  }

  save(id: number, saved: string | null): void {
    const entry = this.#byId.get(id);
    if (!entry) return;
    entry.call.save(saved ?? undefined);
    this.review(entry);
  }

  /** Takes over a call of an earlier instance. A call that has ended is only remembered, for its saved state. */
  resume(call: Call, task: number, first: number, second: number): void {
    const entry = Object.assign(new CallEntry(this, call, task), { id: task, first, second });
    this.#byId.set(task, entry);
    if (!call.isUp) return;
    this.#byTask.set(task, entry);
    call.attachment = entry;
    call.version = this.#owner.version.number;
    call.onFailure = this.#owner.onFailure;
    call.stopRelaying();
  }

  /** Call when the call has lost a leg, or its saved state. */
  review(entry: CallEntry): void {
    const { call, first, second } = entry;
    const isAttached = call.attachment === entry;
    if (isAttached && call.isRelayed && !call.legs.some((leg) => call.linkedTo(leg))) {
      const hungUp = !call.hungUp ? 0 : call.hungUp === call.pair?.[0] ? first : second;
      this.relayed--;
      call.stopRelaying();
      call.save(undefined);
      this.#owner.postSoon(eventText('callEnded', first, second, hungUp));
    }
    if (isAttached && !call.isOver) return;
    if (this.#byTask.get(entry.task) === entry) this.#byTask.delete(entry.task);
    if (call.saved === undefined) this.forget(entry);
  }

  /** The call goes on at another host. Its task ends without running its logic for the end of a call. */
  relinquish(entry: CallEntry): void {
    const { call, first, second, task } = entry;
    const handles = call.legs.flatMap(({ listener }) => listener?.handle ?? []);
    if (call.isRelayed) {
      this.relayed--;
      this.#owner.postSoon(eventText('callEnded', first, second, 0));
    } else {
      for (const handle of handles) this.#owner.post(eventText(task === LOAD_TASK ? 'end' : 'finish', handle));
    }
    for (const handle of handles) this.#owner.handles.forget(handle);
    this.forget(entry);
  }

  /** The instance has no more to do with the call. */
  forget(entry: CallEntry): void {
    if (entry.id !== undefined && this.#byId.get(entry.id) === entry) this.#byId.delete(entry.id);
    if (this.#byTask.get(entry.task) === entry) this.#byTask.delete(entry.task);
    if (entry.call.isOver) entry.call.save(undefined);
  }

  #open(task: number): CallEntry {
    const call = this.#table.open(this.#owner.version.number, this.#owner.shard, this.#owner.onFailure);
    return (call.attachment = new CallEntry(this, call, task));
  }

  #setRelayed({ first, second }: CallEntry, isRelayed: boolean): void {
    this.relayed += isRelayed ? 1 : -1;
    this.#owner.handles.setRelayed(first, isRelayed);
    this.#owner.handles.setRelayed(second, isRelayed);
  }

  /** The guest has detached two legs, but one had ended before they could be linked. Ends the other leg too. */
  #endUnlinked(first: number, second: number): void {
    const { handles } = this.#owner;
    const hungUp = [first, second].find((handle) => !handles.legOf(handle)?.isEstablished) ?? 0;
    for (const handle of [first, second]) handles.release(handle, 487, Infinity);
    this.#owner.postSoon(eventText('callEnded', first, second, hungUp));
  }
}
