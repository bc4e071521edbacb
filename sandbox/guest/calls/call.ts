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

/** Give two addresses, or an incoming leg whose INVITE is copied. The copy keeps its route unless `to` is given. */
export type LegOptions = Content & ({ from: string; to: string } | { like: Leg; to?: string });

/** The most legs in one call, including legs that have ended. */
const MAX_LEGS = 256;

/** The legs of one task. Make one with `new Call(task)` to place calls, or get one from `onCall`. */
export class Call {
  /** Every leg that the call has had, oldest first. */
  readonly legs: Leg[] = [];
  /** When this leg ends, the whole call ends. Clear it to keep the other legs when that party leaves. */
  caller: Leg | undefined;
  isOver = false;
  /** @internal If set, it gets each arriving message, and the call does not relay the message itself. */
  intercept: ((arrival: Arrival) => void) | undefined;
  /** @internal Called when the call is over. It must eventually call {@link close}. */
  onOver: (() => void) | undefined;
  /** @internal Defers an action until the logic has seen every message that has arrived so far. */
  defer: ((action: () => void) => void) | undefined;
  /** @internal Called before a leg's first INVITE is sent. If it returns a promise, the INVITE waits, and it is called again. */
  beforeRinging: ((leg: Leg) => PromiseLike<unknown> | undefined) | undefined;
  /** @internal The task's `process` function, if this library created it. */
  handler: Handler | undefined;
  /** @internal Returns the state to save at the end of each turn. It is used instead of {@link save}. */
  stateToSave: (() => unknown) | undefined;
  readonly #task: Task;
  /** Created when the first leg is answered, or by an earlier {@link save}. */
  #host: HostLink | undefined;
  #bridge: Bridge | undefined;
  #failure: Jsip | undefined;
  /** The state of the call's logic function. It is `none` if the call has no such function. */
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

  /** Aborts when the call is over. Pass it to `fetch`, so that a look-up stops when the caller gives up. */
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
   * Makes an outgoing leg. The leg is suspended, and `resume()` sends its INVITE. If the call is over, the leg is
   * returned already ended.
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
   * Connects the caller: rings the callee, passes its responses back, and relays between the two legs after the answer.
   * A failure is not passed to the caller at once, so that the logic can try something else. The caller gets the
   * failure when the logic has ended.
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
   * Connects two legs, each new or established, by third-party call control (RFC 3725). It rings the first leg if that
   * is new, then the second, and carries the offer and the answer between them. If either leg fails, both are released.
   * The exception is in `slphost/features`: the first leg is kept if the scripts that run for the failure link it to
   * another leg.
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
   * Saves a small JSON value with the call. If the instance is lost, the next instance's `onResume` gets the call and
   * this value.
   *
   * @throws TypeError unless `plugin.json` has `"onFailure": "keep"`.
   * @throws RangeError if the state is larger than `limits.callState`. Each leg uses about 300 characters of that.
   */
  save(state: unknown): void {
    if (this.isOver) return;
    const host = (this.#host ??= new HostLink(this, this.#task));
    if (!host.attachment.isKept) throw new TypeError('save needs "onFailure": "keep" in plugin.json');
    host.save(state);
  }

  /** @internal Rebuilds the call's objects in a new instance. Returns the state that was saved with the call. */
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

  /** @internal Whether the call needs nothing but to have its messages relayed. */
  get isIdle(): boolean {
    return this.#logic !== 'running' && !this.intercept && !this.#ended && !this.#bridge;
  }

  /** @internal The call's {@link signal}, if the logic has asked for it. */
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

  /** @internal Call just before sending a copy of this request that has another body. */
  passingOn(request: Jsip): void {
    this.#host?.attachment.passOn(request);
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

  /** @internal The plugin has finished with the call, so the host must not offer it to another instance. */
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
    // If this message ends the leg, the call ends only afterwards, so that the peer's own BYE is passed on first.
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
    const { from, to: called, rawMsg } = peer.invite;
    const identity = { 'P-Asserted-Identity': rawMsg['P-Asserted-Identity'], Privacy: rawMsg.Privacy };
    const next = this.createLeg(
      leg.name,
      peer.direction === 'incoming' ? { from, to, headers: identity } : { from: called, to },
    );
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
