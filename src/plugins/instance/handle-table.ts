import type { TransferDecision, TransferRequest } from '../../../sandbox/contract/boundary/calls.ts';
import type { Event } from '../../../sandbox/contract/boundary/turn.ts';
import { ChurnMap } from '../../../sandbox/contract/churn-map.ts';
import {
  isAnsweredByPlugin,
  startsDialogue,
  type Message,
  type Method,
  type Request,
} from '../../../sandbox/contract/protocol/message.ts';
import { refusalOf, type Refusal } from '../../../sandbox/contract/protocol/status.ts';
import type { Leg, LegListener } from '../../calls/leg.ts';
import type { Dialogue } from '../../dialogue/dialogue.ts';
import { isSipParty, type Owner, type Peer, type Principal } from '../../dialogue/interfaces.ts';
import { Subscription } from '../../dialogue/subscription.ts';
import type { OutboundRouter } from '../../routing/router.ts';
import type { Tenant } from '../../tenants/tenant.ts';
import type { Tracer } from '../../trace/tracer.ts';
import { eventText, json } from './event-text.ts';

/** The instance whose dialogues these are. */
export interface DialogueOwner {
  readonly tenant: Tenant;
  /** Begins the `DialogueID` of each dialogue that the instance starts. */
  readonly prefix: string;
  readonly handlesCancel: boolean;
  readonly tracer: Tracer;
  /** `from` is the peer that caused the event, if one did. */
  post(event: string, from?: Peer): void;
  /** Posts an event that no peer waits for, so it can be delivered together with the next event. */
  postSoon(event: string): void;
  /** Whether the task has a timer or a service request. */
  isWaiting(task: number): boolean;
  /** Whether the instance has events still to handle. */
  readonly isBehind: boolean;
  watchesTransfers(task: number): boolean;
  /** On whose behalf the task hands a call over to another SLP. */
  callerOf(task: number): Principal;
  /** Returns a refusal if the instance may not start another dialogue now. */
  outboundRefusal(request: Request): Refusal | undefined;
  /** Makes an INVITE dialogue a leg of its task's call. */
  addLeg(dialogue: Dialogue, task: number, listener: LegListener): Leg;
  /** The host has answered a task's first request itself. */
  refused(task: number, request: Request, refusal: Refusal): void;
  misplaced(message: Message, task: number | undefined): void;
}

/** Ties one dialogue to the task that owns it, and writes its events. */
class HandleEntry implements LegListener {
  readonly handle: number;
  readonly task: number;
  /** Set for an INVITE dialogue. The leg owns the dialogue, and passes on the messages that are for the plugin. */
  leg: Leg | undefined;
  /** The host is relaying the leg. The guest then gets `callEnded` for the call, and no `end` for this leg. */
  isRelayed = false;
  /** The transfer that the plugin has been asked about, until it is over. */
  transfer: { id: number; decide: (decision: TransferDecision) => void } | undefined;
  /** It is let go of when a leg takes over, since a leg may go on with another dialogue. */
  #dialogue: Dialogue | undefined;
  readonly #handles: HandleTable;
  /** The relid that a peer's dialogue came with, or `null`. It is `undefined` once the first request is delivered. */
  #opening: string | null | undefined;

  constructor(handles: HandleTable, handle: number, task: number, dialogue: Dialogue, opening?: string | null) {
    this.#handles = handles;
    this.handle = handle;
    this.task = task;
    this.#dialogue = dialogue;
    this.#opening = opening;
  }

  get dialogue(): Dialogue {
    return this.leg?.dialogue ?? (this.#dialogue as Dialogue);
  }

  become(leg: Leg): void {
    this.leg = leg;
    this.#dialogue = undefined;
  }

  askAboutTransfer(request: TransferRequest, decide: (decision: TransferDecision) => void): boolean {
    const { owner } = this.#handles;
    if (!owner.watchesTransfers(this.task)) return false;
    this.transfer = { id: request.id, decide };
    owner.post(JSON.stringify(['transfer', this.handle, request] satisfies Event));
    return true;
  }

  transferEnded(code: number): void {
    if (this.transfer) this.#handles.owner.post(JSON.stringify(['transferred', this.handle, code] satisfies Event));
    this.transfer = undefined;
  }

  get handlesCancel(): boolean {
    return this.#handles.owner.handlesCancel;
  }

  get isServing(): boolean {
    return this.#handles.owner.isWaiting(this.task);
  }

  get isBehind(): boolean {
    return this.#handles.owner.isBehind;
  }

  deliver(message: Message, method: Method, cseq: number, text?: string): void {
    const { owner } = this.#handles;
    const { peer } = this.dialogue;
    const userid = json(peer.id, (peer.idAsJson ??= JSON.stringify(peer.id)));
    if (this.#opening === undefined)
      return owner.post(
        eventText('message', this.handle, userid, json(method, `"${method}"`), cseq, json(message, text)),
        peer,
      );
    const request = message as Request;
    const trace = owner.tracer.adopted(this.task, this.dialogue, request, this.#opening === null);
    this.leg?.call.traceIn(trace);
    owner.post(
      eventText(
        'open',
        this.handle,
        userid,
        json(this.#opening),
        json(request, text),
        trace !== undefined,
        isSipParty(peer),
      ),
      peer,
    );
    this.#opening = undefined;
  }

  ended(): void {
    this.#handles.unbind(this.handle);
  }
}

/**
 * The dialogues of one instance, by handle. Commands name dialogues only by handle, so an instance can reach no others.
 */
export class HandleTable {
  /** How many of these dialogues the host is relaying. */
  relayed = 0;
  readonly owner: DialogueOwner;
  readonly #router: OutboundRouter;
  readonly #all = new ChurnMap<number, HandleEntry>();
  #lastHandle = 0;

  constructor(owner: DialogueOwner, router: OutboundRouter) {
    this.owner = owner;
    this.#router = router;
  }

  get size(): number {
    return this.#all.size;
  }

  get all(): MapIterator<[handle: number, { dialogue: Dialogue; task: number }]> {
    return this.#all.entries();
  }

  get subscriptions(): Dialogue[] {
    const dialogues = this.#all.values().map(({ dialogue }) => dialogue);
    return dialogues.filter(({ session, subscription }) => !session && subscription).toArray();
  }

  legOf(handle: number): Leg | undefined {
    return this.#all.get(handle)?.leg;
  }

  /** Returns an unused handle. New tasks get their numbers here too. */
  newHandle(): number {
    return ++this.#lastHandle;
  }

  /** Takes on a peer's dialogue: for a new task, or for the one that made the relid. */
  adopt(dialogue: Dialogue, related?: { relid: string; task: number }): Owner {
    const handle = this.newHandle();
    return this.#add(handle, new HandleEntry(this, handle, related?.task ?? handle, dialogue, related?.relid ?? null));
  }

  /** Takes on a leg of a call that has outlived its instance. Returns its handle. */
  adoptLeg(leg: Leg, task: number): number {
    const handle = this.newHandle();
    const entry = new HandleEntry(this, handle, task, leg.dialogue);
    entry.become(leg);
    leg.listener = entry;
    this.#all.set(handle, entry);
    return handle;
  }

  open(handle: number, task: number, request: Request): void {
    const { owner } = this;
    const { Type: method } = request;
    const mayOpen = startsDialogue(method) || method === 'NOTIFY' || (method === 'CANCEL' && owner.handlesCancel);
    if (this.#all.has(handle) || !mayOpen) return this.send(handle, request);
    request.DialogueID = `${this.owner.prefix}${handle}`;
    const dialogue =
      owner.outboundRefusal(request) ?? this.#router.open(owner.tenant, request, () => owner.callerOf(task));
    if ('code' in dialogue) {
      this.owner.refused(task, request, dialogue);
      return this.#refuse(handle, request, dialogue);
    }
    const trace = this.owner.tracer.opened(task, dialogue, request);
    const entry = new HandleEntry(this, handle, task, dialogue);
    dialogue.owner = this.#add(handle, entry);
    entry.leg?.call.traceIn(trace);
    (entry.leg ?? dialogue).send(request);
  }

  send(handle: number, message: Message): void {
    const entry = this.#all.get(handle);
    if ((entry?.leg ?? entry?.dialogue)?.send(message)) return;
    if (message.Type !== 'RESPONSE' && isAnsweredByPlugin(message.Type)) this.#refuse(handle, message, { code: 481 });
    else this.owner.misplaced(message, entry?.task);
  }

  answerCancel(handle: number, message: Message): void {
    const entry = this.#all.get(handle);
    if (message.Type !== 'RESPONSE' || !entry?.dialogue.answerCancel(message))
      this.owner.misplaced(message, entry?.task);
  }

  terminate(handle: number): void {
    this.#all.get(handle)?.dialogue.terminate(487);
  }

  /** The dialogue's SUBSCRIBE must still be open. */
  keepSubscription(handle: number): void {
    const { dialogue } = this.#all.get(handle) ?? {};
    if (!dialogue || dialogue.session || dialogue.subscription) return;
    const [asked, sent] = [dialogue.served, dialogue.sent].map(({ all }) =>
      all.map(({ request }) => request).find(({ Type }) => Type === 'SUBSCRIBE'),
    );
    const request = asked ?? sent;
    if (request) new Subscription(dialogue, asked ? 'notifier' : 'subscriber', request);
  }

  /** A subscription can be refreshed for ever, so its watcher is told to subscribe again, at the next version. */
  endSubscriptions(): void {
    for (const dialogue of this.subscriptions) dialogue.terminate(503);
  }

  decideTransfer(handle: number, id: number, decision: TransferDecision): void {
    const { transfer } = this.#all.get(handle) ?? {};
    if (transfer?.id === id) transfer.decide(decision);
  }

  allowRinging(handle: number, ms: number): void {
    const leg = this.legOf(handle);
    if (leg) leg.plannedRingMs = ms;
  }

  release(handle: number, code: number, seen: number): void {
    const { dialogue, leg } = this.#all.get(handle) ?? {};
    if (!dialogue) return;
    this.forget(handle);
    for (const request of dialogue.release(code, seen)) this.#router.reroute(dialogue.peer, request);
    leg?.ended();
  }

  /** Drops the handle, and leaves its dialogue as it is. */
  forget(handle: number): void {
    const leg = this.legOf(handle);
    if (leg) leg.listener = undefined;
    this.setRelayed(handle, false);
    this.#all.delete(handle);
  }

  setRelayed(handle: number, isRelayed: boolean): void {
    const entry = this.#all.get(handle);
    if (!entry || entry.isRelayed === isRelayed) return;
    entry.isRelayed = isRelayed;
    this.relayed += isRelayed ? 1 : -1;
  }

  /** Ends every dialogue. The peers' open requests get `code`. */
  releaseAll(code: number): void {
    for (const [handle] of this.#all.entries()) this.release(handle, code, Infinity);
  }

  unbind(handle: number): void {
    const isRelayed = this.#all.get(handle)?.isRelayed;
    this.forget(handle);
    if (!isRelayed) this.owner.postSoon(eventText('end', handle));
  }

  /** Returns the dialogue's owner. */
  #add(handle: number, entry: HandleEntry): Owner {
    this.#all.set(handle, entry);
    if (entry.dialogue.session) entry.become(this.owner.addLeg(entry.dialogue, entry.task, entry));
    return entry.leg ?? entry;
  }

  /** Answers the plugin's request with a refusal from the host, because no peer will answer it. */
  #refuse(handle: number, request: Request, refusal: Refusal): void {
    const response: Event = ['message', handle, '', request.Type, request.CSeq, refusalOf(request, refusal)];
    this.owner.post(JSON.stringify(response));
    this.unbind(handle);
  }
}
