import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import {
  isAnsweredByPlugin,
  startsDialogue,
  type Message,
  type Method,
  type Request,
} from '../../sandbox/contract/message.ts';
import { refusalOf, type Refusal } from '../../sandbox/contract/status.ts';
import type { Event } from '../../sandbox/contract/turn.ts';
import type { Dialogue } from '../jsip/dialogue.ts';
import type { Owner, Peer } from '../jsip/parties.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Tracer } from '../trace/tracer.ts';

export interface Switchboard {
  open(tenant: Tenant, request: Request): Dialogue | Refusal;
  reroute(peer: Peer, request: Request): void;
}

/** The plugin version whose dialogues these are. */
export interface Holder {
  readonly tenant: Tenant;
  /** Begins the `DialogueID` of each dialogue that it starts. */
  readonly prefix: string;
  readonly handlesCancel: boolean;
  readonly tracer: Tracer;
  /** `from` is the peer that caused the event, if one did. */
  post(event: string, from?: Peer): void;
  /** For an event that no peer waits for, and that can go with the next. */
  postSoon(event: string): void;
  /** Why it may not start another dialogue now, if it may not. */
  outboundRefusal(request: Request): Refusal | undefined;
  /** The dialogue is no longer its own. */
  unbound(handle: number): void;
  /** The host has answered a task's first request itself. */
  refused(task: number, request: Request, refusal: Refusal): void;
  misplaced(message: Message, task: number | undefined): void;
}

/** Ties one dialogue to the task that owns it, and writes its events. */
class Binding implements Owner {
  readonly dialogue: Dialogue;
  readonly task: number;
  readonly #bindings: Bindings;
  readonly #handle: number;
  /** Until its first request is delivered: the relid by which a peer's dialogue came, or `null`. */
  #opening: string | null | undefined;

  constructor(bindings: Bindings, handle: number, task: number, dialogue: Dialogue, opening?: string | null) {
    this.#bindings = bindings;
    this.#handle = handle;
    this.task = task;
    this.dialogue = dialogue;
    this.#opening = opening;
  }

  get handlesCancel(): boolean {
    return this.#bindings.holder.handlesCancel;
  }

  deliver(message: Message, method: Method, cseq: number, text = JSON.stringify(message)): void {
    const { holder } = this.#bindings;
    const { peer } = this.dialogue;
    const userid = (peer.idAsJson ??= JSON.stringify(peer.id));
    if (this.#opening === undefined)
      return holder.post(`["message",${this.#handle},${userid},"${method}",${cseq},${text}]`, peer);
    const isTraced = holder.tracer.adopted(this.task, this.dialogue, message as Request, this.#opening === null);
    holder.post(
      `["open",${this.#handle},${userid},${this.#opening === null ? 'null' : JSON.stringify(this.#opening)},${text},${String(isTraced)}]`,
      peer,
    );
    this.#opening = undefined;
  }

  ended(): void {
    this.#bindings.unbind(this.#handle);
  }
}

/** The dialogues of one plugin version, by handle. A version can name no others, so it can touch no others. */
export class Bindings {
  readonly holder: Holder;
  readonly #switchboard: Switchboard;
  readonly #all = new ChurnMap<number, Binding>();
  #lastHandle = 0;

  constructor(holder: Holder, switchboard: Switchboard) {
    this.holder = holder;
    this.#switchboard = switchboard;
  }

  get size(): number {
    return this.#all.size;
  }

  get all(): MapIterator<[handle: number, { dialogue: Dialogue; task: number }]> {
    return this.#all.entries();
  }

  has(handle: number): boolean {
    return this.#all.has(handle);
  }

  /** Also the number of a new task. */
  newHandle(): number {
    return ++this.#lastHandle;
  }

  /** Takes on a peer's dialogue: for a new task, or for the one that made the relid. */
  adopt(dialogue: Dialogue, related?: { relid: string; task: number }): Owner {
    const handle = this.newHandle();
    const binding = new Binding(this, handle, related?.task ?? handle, dialogue, related?.relid ?? null);
    this.#all.set(handle, binding);
    return binding;
  }

  open(handle: number, task: number, request: Request): void {
    const mayOpen = startsDialogue(request.Type) || (request.Type === 'CANCEL' && this.holder.handlesCancel);
    if (this.#all.has(handle) || !mayOpen) return this.send(handle, request);
    request.DialogueID = `${this.holder.prefix}${handle}`;
    const dialogue = this.holder.outboundRefusal(request) ?? this.#switchboard.open(this.holder.tenant, request);
    if ('code' in dialogue) {
      this.holder.refused(task, request, dialogue);
      return this.#refuse(handle, request, dialogue);
    }
    this.holder.tracer.opened(task, dialogue, request);
    const binding = new Binding(this, handle, task, dialogue);
    this.#all.set(handle, binding);
    dialogue.owner = binding;
    dialogue.send(request);
  }

  send(handle: number, message: Message): void {
    const binding = this.#all.get(handle);
    if (binding?.dialogue.send(message)) return;
    if (message.Type !== 'RESPONSE' && isAnsweredByPlugin(message.Type)) this.#refuse(handle, message, { code: 481 });
    else this.holder.misplaced(message, binding?.task);
  }

  answerCancel(handle: number, message: Message): void {
    const binding = this.#all.get(handle);
    if (message.Type !== 'RESPONSE' || !binding?.dialogue.answerCancel(message))
      this.holder.misplaced(message, binding?.task);
  }

  terminate(handle: number): void {
    this.#all.get(handle)?.dialogue.terminate(487);
  }

  release(handle: number, code: number, seen: number): void {
    const dialogue = this.#all.get(handle)?.dialogue;
    if (!dialogue) return;
    this.#all.delete(handle);
    this.holder.unbound(handle);
    for (const request of dialogue.release(code, seen)) this.#switchboard.reroute(dialogue.peer, request);
  }

  /** Ends every dialogue. The peers' open requests get `code`. */
  releaseAll(code: number): void {
    for (const [handle] of this.#all.entries()) this.release(handle, code, Infinity);
  }

  unbind(handle: number): void {
    this.#all.delete(handle);
    this.holder.unbound(handle);
    this.holder.postSoon(`["end",${handle}]`);
  }

  /** Answers the plugin's request in the place of a peer. */
  #refuse(handle: number, request: Request, refusal: Refusal): void {
    const response: Event = ['message', handle, '', request.Type, request.CSeq, refusalOf(request, refusal)];
    this.holder.post(JSON.stringify(response));
    this.unbind(handle);
  }
}
