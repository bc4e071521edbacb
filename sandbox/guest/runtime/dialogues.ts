import type { OfferedLeg } from '../../contract/boundary/calls.ts';
import { ChurnMap } from '../../contract/churn-map.ts';
import {
  firstRoute,
  isAnsweredByPlugin,
  startsDialogue,
  type Message,
  type Method,
  type Request,
} from '../../contract/protocol/message.ts';
import { MAX_JSON_DEPTH, syntaxFault, tooDeepHeader } from '../../contract/protocol/syntax.ts';
import { isUri } from '../../contract/protocol/uri.ts';
import type { Jsip } from '../rtclib/jsip.ts';
import type { Handler, JsipSession } from '../rtclib/types.ts';
import { GuestDialogue } from './dialogue.ts';
import { Forks, readForkId } from './forks.ts';
import type { Runtime } from './runtime.ts';
import type { GuestTask } from './task.ts';

/** How many ids of ended dialogues a task can start again. */
const REUSABLE_IDS = 64;

/** No dialogue has this handle. */
const NO_DIALOGUE = 0;

/** Carries messages between the host and the tasks that own the dialogues. */
export class Dialogues {
  readonly #runtime: Runtime;
  readonly #byHandle = new ChurnMap<number, GuestDialogue>();
  /** Stray dialogues, by id. Other dialogues need no such map, because their ids end with their handles. */
  readonly #strays = new Map<string, GuestDialogue>();
  #lastHandle = 0;

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  ownerOf(handle: number): GuestTask | undefined {
    return this.#byHandle.get(handle)?.task;
  }

  at(handle: number): GuestDialogue | undefined {
    return this.#byHandle.get(handle);
  }

  handleOf(id: string): number {
    return this.#find(id)?.handle ?? this.#relayedHandleOf(id) ?? NO_DIALOGUE;
  }

  /** The task's session with this id, unless the host is relaying it. */
  sessionOf(task: GuestTask, id: string): GuestDialogue | undefined {
    const dialogue = this.#find(id, true);
    return dialogue?.task === task && dialogue.session && dialogue.isHeld ? dialogue : undefined;
  }

  // From the host.

  open(
    handle: number,
    userid: string,
    relid: string | null,
    request: Request,
    isTraced: boolean,
    isSip: boolean,
  ): void {
    const { tasks, relids, lifecycle, outbox } = this.#runtime;
    const id = `${request.DialogueID}~${handle}`;
    const related = relid === null ? undefined : relids.find(relid);
    if (relid !== null && !related) return outbox.tell(['release', handle, 404, 1]);
    if (request.Type === 'NOTIFY' && !lifecycle.handlesNotify) return outbox.tell(['release', handle, 481, 1]);
    const task = related?.task ?? tasks.create(handle, id, isTraced);
    const dialogue = this.#add(new GuestDialogue(handle, id, task, related?.entry, 'live'));
    dialogue.isSip = isSip;
    this.#hold(dialogue);
    if (!related) tasks.run(dialogue, lifecycle.instantiate, task);
    this.receive(handle, userid, request.Type, request.CSeq, request);
  }

  receive(handle: number, userid: string, method: Method, cseq: number, message: Message): void {
    const dialogue = this.#byHandle.get(handle);
    if (!dialogue || dialogue.task.endCode || dialogue.isMuted) return;
    const { task, session } = dialogue;
    if (task.calls) this.#runtime.tasks.touch(task);
    if (task.api.forkNotify && message.Fork !== undefined && session?.state === 'early')
      dialogue.forks ??= new Forks(session);
    const msg = dialogue.receive(userid, method, cseq, message);
    const { forks } = dialogue;
    if (!forks) return this.#deliver(dialogue, msg);

    const asked = msg.code !== 0 && method !== 'INVITE' ? msg.transaction?.request.dialogueId : undefined;
    const fork = asked === undefined ? forks.numberOf(message.Fork) : readForkId(asked)[1];
    msg.session = forks.sessionOf(fork);
    msg.dialogueId = msg.session.dialogueId;
    msg.delHeader('Fork');
    const ended = forks.passed(fork);
    this.#deliver(dialogue, msg);
    this.#notifyEnds(dialogue, ended);
  }

  end(handle: number): void {
    const dialogue = this.#byHandle.get(handle);
    // The host has ended the dialogue. If one of our requests is still unanswered, we sent it after that end. Keep the
    // dialogue then: the host will answer the request and send `end` again.
    if (!dialogue?.isHeld || dialogue.awaitsResponse || dialogue.isMuted) return;
    const { task, state, session } = dialogue;
    dialogue.isHeld = false;
    this.#runtime.tasks.letGo(task);
    if (session) session.state = 'ended';
    if (handle < 0 && state !== 'stray' && !session) this.#keepForReuse(dialogue);
    else this.#forget(dialogue);
    if (state === 'live' && task.api.termNotify) this.#notifyEnds(dialogue, dialogue.forks?.live ?? [session]);
  }

  // For bridged calls.

  finishTaskOf(handle: number): void {
    const dialogue = this.#byHandle.get(handle);
    if (dialogue) this.#runtime.tasks.finish(dialogue.task);
  }

  /** The host relays the dialogue from now on. Only the dialogue's task still refers to it. */
  setAside(dialogue: GuestDialogue): void {
    this.#byHandle.delete(dialogue.handle);
    dialogue.abandonRequests();
    dialogue.isHeld = false;
    this.#runtime.tasks.letGo(dialogue.task);
  }

  takeBack(dialogue: GuestDialogue): void {
    this.#byHandle.set(dialogue.handle, dialogue);
    this.#hold(dialogue);
  }

  /** Forgets a dialogue that has ended, or whose events the plugin will no longer get. */
  drop(dialogue: GuestDialogue): void {
    if (dialogue.isHeld) this.#runtime.tasks.letGo(dialogue.task);
    dialogue.isHeld = false;
    if (dialogue.session) dialogue.session.state = 'ended';
    dialogue.abandonRequests();
    this.#forget(dialogue);
  }

  /** Makes the dialogue for a leg of a resumed call. */
  restore(task: GuestTask, leg: OfferedLeg, isOver: boolean): GuestDialogue {
    const { handle, direction, requestUri, from, to } = leg;
    const dialogue = new GuestDialogue(handle, `${leg.dialogue}~${handle}`, task, undefined, 'live');
    dialogue.session = {
      dialogueId: dialogue.id,
      direction,
      state: isOver ? 'ended' : 'established',
      requestUri,
      from,
      to,
    };
    dialogue.seen = 1;
    dialogue.lastCseq = leg.lastCseq % 2 ** 30;
    if (!isOver) this.#hold(this.#add(dialogue));
    return dialogue;
  }

  // From the plugin.

  reserve(task: GuestTask, entry: Handler | undefined): string {
    const handle = --this.#lastHandle;
    this.#runtime.tasks.touch(task);
    return this.#add(new GuestDialogue(handle, `${this.#runtime.setup.prefix}${handle}`, task, entry, 'reserved')).id;
  }

  nextCseq(id: string): number {
    const dialogue = this.#find(id);
    return dialogue ? ++dialogue.lastCseq : 1;
  }

  /** Returns the id of the incoming call's early dialogue that corresponds to the fork `otherId`. */
  forkFor(id: string, otherId: string): string {
    const dialogue = this.#find(id);
    if (dialogue?.session?.direction !== 'incoming' || dialogue.session.state !== 'early')
      throw new TypeError('only an incoming INVITE that has no final response can have early dialogues');
    return (dialogue.forks ??= new Forks(dialogue.session)).counterpartOf(otherId);
  }

  send(msg: Jsip): void {
    const { outbox, tasks, setup, lifecycle } = this.#runtime;
    let dialogue = this.#find(msg.dialogueId, msg.code === 0);
    const message = checked(msg, dialogue?.forks !== undefined);
    const isForwardedCancel = message.Type === 'CANCEL' && lifecycle.handlesCancel && dialogue?.state === 'reserved';
    const isAwaited = isForwardedCancel || (message.Type !== 'RESPONSE' && isAnsweredByPlugin(message.Type));
    const relayed = dialogue ? undefined : this.#relayedHandleOf(msg.dialogueId);
    if (relayed !== undefined || (!dialogue && !isAwaited))
      return outbox.ask(['send', relayed ?? NO_DIALOGUE, message]);
    // The id is unknown. Make a stray dialogue, so that the host's 481 can reach the task.
    dialogue ??= new GuestDialogue(--this.#lastHandle, msg.dialogueId, tasks.scope.task, undefined, 'stray');
    // Open requests are limited, because each one's response will be queued as an event.
    if (isAwaited && dialogue.task.awaited >= setup.limits.queuedEvents)
      throw outbox.overLimit('queuedEvents', 'open requests of one task');

    const { forks } = dialogue;
    const fork = forks ? readForkId(msg.dialogueId)[1] : 1;
    if (forks) message.Fork = dialogue.session?.state === 'early' ? fork : undefined;
    const isUnsolicited = message.Type === 'NOTIFY' && lifecycle.handlesNotify && dialogue.state === 'reserved';
    const opens = message.Type !== 'RESPONSE' && (isForwardedCancel || isUnsolicited || mayOpen(dialogue, message));
    if (opens) {
      if (dialogue.state === 'reserved') checkDestination(message);
      outbox.askToSend(['open', dialogue.handle, dialogue.task.number, message], message);
      dialogue.state = 'live';
    } else {
      outbox.askToSend(
        [msg.type === 'CANCEL' && msg.code !== 0 ? 'answerCancel' : 'send', dialogue.handle, message],
        message,
      );
    }
    dialogue.sent(msg, opens);
    if (forks) {
      const [ended, forked] = [forks.passed(fork), dialogue];
      msg.session = forks.sessionOf(fork);
      // Deferred, so that the `TERM`s are not delivered inside the handler that is sending.
      if (ended.length > 0) queueMicrotask(() => this.#notifyEnds(forked, ended));
    }
    if (isAwaited && !dialogue.isHeld) this.#hold(dialogue.state === 'stray' ? this.#add(dialogue) : dialogue);
  }

  allowRinging(id: string, ms: number): void {
    const dialogue = this.#find(id, true);
    if (dialogue?.state === 'live') this.#runtime.outbox.tell(['ringTime', dialogue.handle, ms]);
  }

  keepSubscription(id: string): void {
    const dialogue = this.#find(id, true);
    if (dialogue?.state === 'live') this.#runtime.outbox.ask(['keepSubscription', dialogue.handle]);
  }

  terminate(id: string): void {
    const dialogue = this.#find(id, true);
    const handle = dialogue?.state === 'live' ? dialogue.handle : this.#relayedHandleOf(id);
    if (handle !== undefined) this.#runtime.outbox.ask(['terminate', handle]);
    if (dialogue?.state !== 'live') return;
    dialogue.cancelInvite();
    dialogue.isEnding = true;
  }

  /** The task has ended. Tells the host to end the dialogues that the task left open. */
  release(task: GuestTask): void {
    for (let dialogue; (dialogue = task.firstDialogue);) {
      if (dialogue.isHeld) this.#runtime.outbox.tell(['release', dialogue.handle, task.endCode ?? 487, dialogue.seen]);
      if (dialogue.session) dialogue.session.state = 'ended';
      dialogue.isHeld = false;
      this.#forget(dialogue);
    }
  }

  /** With `isLive`, the id of a fork that has ended finds nothing. */
  #find(id: string, isLive = false): GuestDialogue | undefined {
    const known = this.#byId(id);
    if (known && !known.forks) return known;
    const [whole, fork] = readForkId(id);
    const dialogue = this.#byId(whole);
    return dialogue?.forks && (!isLive || dialogue.forks.isLive(fork)) ? dialogue : undefined;
  }

  /**
   * The handle of a leg that the host is relaying. The plugin can still send on such a leg by its id. The message goes
   * to the leg's peer, and the host's relay consumes the response.
   */
  #relayedHandleOf(id: string): number | undefined {
    const handle = handleIn(id);
    const { calls, setup } = this.#runtime;
    if (!calls.isRelayed(handle)) return undefined;
    return (handle < 0 ? id === `${setup.prefix}${handle}` : id.endsWith(`~${handle}`)) ? handle : undefined;
  }

  #byId(id: string): GuestDialogue | undefined {
    const dialogue = this.#byHandle.get(handleIn(id));
    return dialogue?.id === id ? dialogue : this.#strays.size > 0 ? this.#strays.get(id) : undefined;
  }

  #notifyEnds(dialogue: GuestDialogue, sessions: (JsipSession | undefined)[]): void {
    for (const session of sessions) if (dialogue.task.api.termNotify) this.#deliver(dialogue, dialogue.term(session));
  }

  #deliver(dialogue: GuestDialogue, msg: Jsip): void {
    const { task, entry } = dialogue;
    this.#runtime.tasks.run(dialogue, entry ?? ((message) => task.handle(message)), msg);
  }

  #add(dialogue: GuestDialogue): GuestDialogue {
    this.#byHandle.set(dialogue.handle, dialogue);
    if (dialogue.state === 'stray') this.#strays.set(dialogue.id, dialogue);
    dialogue.task.adopt(dialogue);
    return dialogue;
  }

  #hold(dialogue: GuestDialogue): void {
    dialogue.isHeld = true;
    dialogue.task.reusable?.delete(dialogue);
    this.#runtime.tasks.hold(dialogue.task);
  }

  #keepForReuse(dialogue: GuestDialogue): void {
    dialogue.state = 'reserved';
    dialogue.seen = 0;
    const reusable = (dialogue.task.reusable ??= new Set()).add(dialogue);
    if (reusable.size > REUSABLE_IDS) this.#forget(reusable.values().next().value as GuestDialogue);
  }

  #forget(dialogue: GuestDialogue): void {
    this.#byHandle.delete(dialogue.handle);
    if (dialogue.state === 'stray' && this.#strays.get(dialogue.id) === dialogue) this.#strays.delete(dialogue.id);
    dialogue.task.disown(dialogue);
    dialogue.task.reusable?.delete(dialogue);
  }
}

/** Reads the handle, with its sign, from the end of an id. A plugin may pass any value as an id. */
function handleIn(id: unknown): number {
  if (typeof id !== 'string') return NO_DIALOGUE;
  let handle = 0;
  let at = id.length - 1;
  for (let weight = 1, digit; (digit = id.charCodeAt(at) - 48) >= 0 && digit <= 9; at--, weight *= 10)
    handle += digit * weight;
  return id[at] === '-' ? -handle : handle;
}

function mayOpen(dialogue: GuestDialogue, { Type }: Request): boolean {
  if (dialogue.handle > 0 || dialogue.state === 'stray' || dialogue.session) return false;
  return Type === 'INVITE' ? !dialogue.awaitsResponse : startsDialogue(Type);
}

function checked(msg: Jsip, isToBeChanged: boolean): Message {
  const headers = isToBeChanged ? msg.toJSON() : msg.toSend();
  const deep = tooDeepHeader(headers, MAX_JSON_DEPTH);
  const fault =
    typeof msg.dialogueId !== 'string'
      ? 'dialogueId must be a string'
      : deep === undefined
        ? syntaxFault(headers)
        : `${deep} is circular, or nests more than ${MAX_JSON_DEPTH} deep`;
  if (fault) throw new TypeError(`cannot send ${msg.name()}: ${fault}`);
  return headers as Message;
}

function checkDestination(request: Request): void {
  const route = firstRoute(request);
  const uri = route ?? request['Request-URI'];
  if (isUri(uri)) return;
  throw new TypeError(
    `cannot send ${request.Type}: ${route === undefined ? 'Request-URI' : 'Router'} ${JSON.stringify(uri)} is not a URI`,
  );
}
