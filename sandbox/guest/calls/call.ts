import {
  jsipMsgClone,
  jsipMsgReq,
  parseJsipUri,
  type Handler,
  type Jsip,
  type ResumedCall,
  type Task,
} from '../rtclib/index.ts';
import { Bridge, type BridgeOptions, type Outcome } from './bridge.ts';
import { Deferred } from './deferred.ts';
import { HostLink } from './host-link.ts';
import { join } from './join.ts';
import { Leg } from './leg.ts';
import { fill, type Content } from './media.ts';
import { answerTo, copyFor, pass, type Arrival } from './relay.ts';
import { inviteOf, readSaved } from './saved-call.ts';

/** A leg from two addresses, or a copy of an incoming leg's INVITE, which goes on its way unless `to` is given. */
export type LegOptions = Content & ({ from: string; to: string } | { like: Leg; to?: string });

/** Those that have ended count too. */
const MAX_LEGS = 256;

/** The legs of one task. Make one with `new Call(task)` to place calls, or get one from `onCall`. */
export class Call {
  /** Every leg that it has had, oldest first. */
  readonly legs: Leg[] = [];
  /** The leg with which the whole call ends. Clear it to keep the others when that party leaves. */
  caller: Leg | undefined;
  isOver = false;
  /** @internal Takes the place of relaying. */
  intercept: ((arrival: Arrival) => void) | undefined;
  /** @internal It has to call {@link close} in the end. */
  onOver: (() => void) | undefined;
  /** @internal Puts something off until the logic has seen what has arrived so far. */
  defer: ((action: () => void) => void) | undefined;
  /** @internal The task's `process`, if this library has made that. */
  handler: Handler | undefined;
  /** @internal Gives the state to save at the end of each turn, in the place of {@link save}. */
  stateToSave: (() => unknown) | undefined;
  readonly #task: Task;
  /** From the first answer on. */
  #host: HostLink | undefined;
  #bridge: Bridge | undefined;
  #failure: Jsip | undefined;
  /** `none` in a call that was not given to a logic. */
  #logic: 'none' | 'running' | 'done' = 'none';
  #isReceiving = false;
  #ended: Deferred<void> | undefined;
  #abort: AbortController | undefined;

  constructor(task: Task) {
    this.#task = task;
  }

  get ended(): PromiseLike<void> {
    this.touch();
    this.#ended ??= new Deferred();
    if (this.isOver) this.#ended.settle();
    return this.#ended;
  }

  /** Aborts when the call is over. Give it to `fetch`, so that a caller who gives up is not looked up for nothing. */
  get signal(): AbortSignal {
    this.touch();
    this.#abort ??= new AbortController();
    if (this.isOver) this.#abort.abort();
    return this.#abort.signal;
  }

  /** The newest leg of that name. */
  leg(name: string): Leg | undefined {
    return this.legs.findLast((leg) => leg.name === name);
  }

  /**
   * Makes an outgoing leg, which is suspended: `resume()` sends its INVITE. In a call that is over, it has ended already.
   *
   * @throws TypeError if `to` is not a URI, or a live leg has that name.
   */
  createLeg(name: string, options: LegOptions): Leg {
    const { to } = options;
    if ((this.leg(name)?.state ?? 'ended') !== 'ended') throw new TypeError(`the call has a leg named ${name} already`);
    if (this.legs.length >= MAX_LEGS) throw new RangeError(`a call may have ${MAX_LEGS} legs`);
    if (to !== undefined) parseJsipUri(to);
    this.touch();
    const dialogueId = this.newDialogueId(() => leg);
    const model = 'like' in options ? options.like : undefined;
    const invite =
      'like' in options
        ? jsipMsgClone(options.like.invite, dialogueId)
        : jsipMsgReq('INVITE', options.to, options.from, options.to, dialogueId);
    if (to === undefined) invite.router.shift();
    else retarget(invite, to);
    const leg: Leg = new Leg(
      this,
      name,
      fill(invite, options),
      'outgoing',
      model && { leg: model, request: model.invite },
    );
    this.legs.push(leg);
    if (this.isOver) leg.hangUp(487);
    return leg;
  }

  /**
   * Connects the caller: rings, passes on what the callee sends, and from the answer on keeps the two legs as one. A failure
   * is not passed on at once, so that the logic can try something else. It is when the logic has ended.
   */
  bridge(options: BridgeOptions = {}): PromiseLike<Outcome> {
    const { caller } = this;
    if (caller?.direction !== 'incoming')
      throw new TypeError('bridge needs an incoming call; for others there is join');
    if (this.#bridge || caller.state === 'established') throw new TypeError('the caller is being bridged, or has been');
    const bridge = (this.#bridge = new Bridge(this, caller, options, ({ leg, response }) => {
      this.#bridge = undefined;
      this.#failure = leg ? undefined : response;
      if (!leg && this.#logic === 'done') this.#refuseCaller();
    }));
    try {
      bridge.start();
    } catch (error) {
      this.#bridge = undefined;
      throw error;
    }
    return bridge;
  }

  /**
   * Brings together two legs, each new or established, as RFC 3725 advises: rings the first if need be, then the second,
   * and carries the offer and the answer across. If either fails, both are released; but in a session of features, not a
   * first leg that the failure's scripts have linked anew.
   */
  join(first: Leg, second: Leg): Promise<Outcome> {
    return join(first, second);
  }

  /** Ends every leg. An incoming one that is still early gets `code`. */
  end(code = 480): void {
    if (this.isOver) return;
    this.isOver = true;
    for (const leg of this.legs) leg.hangUp(code);
    this.#bridge?.giveUp();
    this.#ended?.settle();
    this.#abort?.abort();
    if (this.onOver) this.onOver();
    else this.close();
  }

  /**
   * Keeps a little JSON with the call. If the instance is lost, `onResume` of the next gets the call back with it.
   *
   * @throws TypeError unless `plugin.json` has `"onFailure": "keep"`.
   * @throws RangeError if it is larger than `limits.callState`, which includes about 300 characters for each leg.
   */
  save(state: unknown): void {
    if (this.isOver) return;
    const host = (this.#host ??= new HostLink(this, this.#task));
    if (!host.attachment.isKept) throw new TypeError('save needs "onFailure": "keep" in plugin.json');
    host.save(state);
  }

  /** @internal Makes a call's objects again in a new instance. Returns what was saved with the call. */
  restore(resumed: ResumedCall): unknown {
    const [{ legs, pair, caller }, state] = readSaved(resumed);
    for (const [index, saved] of legs.entries()) {
      const live = resumed.legs[pair.indexOf(index)];
      this.legs.push(new Leg(this, saved.name, inviteOf(saved, live), saved.direction).restore(saved, live));
    }
    const [first, second] = pair.map((index) => this.legs[index]) as [Leg, Leg];
    this.caller = this.legs[caller];
    first.link(second);
    this.#host = new HostLink(this, { resumed, pair: [first, second], state });
    return state;
  }

  /** @internal Whether it needs nothing but to have its messages relayed. */
  get isIdle(): boolean {
    return this.#logic !== 'running' && !this.intercept && !this.#ended && !this.#bridge;
  }

  /** @internal Its signal, if the logic has asked for that. */
  get takenSignal(): AbortSignal | undefined {
    return this.#abort?.signal;
  }

  /** @internal Something to await before an offer is made, if the legs' media may be out of date. */
  get caughtUp(): PromiseLike<void> | undefined {
    return this.#host?.caughtUp;
  }

  /** @internal Call before anything is sent or changed, so that the host hands the call back if it is relaying it. */
  touch(): void {
    this.#host?.attachment.attach();
  }

  /** @internal A leg has been answered. */
  legEstablished(): void {
    if (!this.isOver) this.#host ??= new HostLink(this, this.#task);
  }

  /** @internal The host has ended these legs while it relayed them. */
  endedInHost(legs: Leg[], hungUp: string | undefined): void {
    this.#isReceiving = true;
    for (const leg of legs) leg.endInHost(leg.invite.dialogueId === hungUp);
    this.#isReceiving = false;
    this.legEnded();
  }

  /** @internal Nothing is left to do for the call, so it is not to be offered to another instance. */
  close(): void {
    this.#host?.attachment.close();
  }

  /** @internal */
  accept(invite: Jsip): Leg {
    this.legs.push((this.caller = new Leg(this, 'caller', invite, 'incoming')));
    return this.caller;
  }

  /** @internal For a message that has come to the task's `process`. */
  dispatch(message: Jsip): void {
    const leg = this.legs.find(({ invite }) => invite.dialogueId === message.dialogueId) ?? this.legs[0];
    if (leg) this.receive(leg, message);
  }

  /** @internal */
  receive(leg: Leg, message: Jsip): void {
    // A leg's end takes effect after its BYE has been passed on, with whatever that says.
    this.#isReceiving = true;
    const arrival = leg.receive(message);
    if (arrival && this.intercept) this.intercept(arrival);
    else if (arrival) pass(arrival, copyFor(arrival));
    this.#isReceiving = false;
    this.legEnded();
  }

  /** @internal */
  legEnded(): void {
    if (this.#isReceiving || this.isOver) return;
    if (this.caller ? this.caller.state === 'ended' : this.legs.every(({ state }) => state === 'ended')) this.end();
  }

  /** @internal */
  legReleased(leg: Leg): void {
    if (!this.isOver) this.#bridge?.released(leg);
  }

  /** @internal */
  reroute(leg: Leg, to: string): Leg {
    parseJsipUri(to);
    this.touch();
    if (leg.state === 'new') {
      retarget(leg.invite, to);
      return leg;
    }
    const ringing = this.#bridge?.reroute(leg, to);
    if (ringing) return ringing;
    const peer = leg.linked;
    if (!peer) throw new TypeError(`the leg ${leg.name} is linked to none that could be re-routed`);
    if (this.caller === leg) this.caller = peer;
    leg.unlink().hangUp(487);
    if (peer.direction === 'incoming' && peer.state !== 'established') {
      peer.respond(100);
      return this.createLeg(leg.name, { like: peer, to }).link(peer).resume();
    }
    const next = this.createLeg(leg.name, {
      from: peer.direction === 'incoming' ? peer.invite.from : peer.invite.to,
      to,
    });
    void join(peer, next);
    return next;
  }

  /** @internal */
  logicBegun(): void {
    this.#logic = 'running';
  }

  /** @internal */
  logicDone(): void {
    this.#logic = 'done';
    this.touch();
    if (!this.#bridge && !this.caller?.linked) this.#refuseCaller();
  }

  /** @internal */
  newDialogueId(legOf: () => Leg): string {
    return this.#task.newDialogueId((message) => message.type === 'TERM' || this.receive(legOf(), message));
  }

  /** @internal */
  freeName(stem: string): string {
    let name = stem;
    for (let number = 2; this.leg(name); number++) name = `${stem}${number}`;
    return name;
  }

  #refuseCaller(): void {
    const { caller } = this;
    if (caller?.state !== 'early' || caller.direction !== 'incoming') return;
    if (this.#failure) caller.resume().send(answerTo(caller.invite, this.#failure));
    this.end();
  }
}

function retarget(invite: Jsip, to: string): void {
  invite.requestUri = to;
  invite.to = to.split(';', 1).join();
  invite.router = [];
}
