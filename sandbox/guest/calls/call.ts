import { jsipMsgClone, jsipMsgReq, parseJsipUri, type Jsip, type Task } from '../rtclib/index.ts';
import { Bridge, type BridgeOptions, type Outcome } from './bridge.ts';
import { Deferred } from './deferred.ts';
import { join } from './join.ts';
import { Leg } from './leg.ts';
import { fill, type Content } from './media.ts';
import { answerTo, copyFor, pass, type Arrival } from './relay.ts';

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
  /** @internal */
  onOver: (() => void) | undefined;
  /** @internal Puts something off until the logic has seen what has arrived so far. */
  defer: ((action: () => void) => void) | undefined;
  readonly #task: Task;
  #bridge: Bridge | undefined;
  #failure: Jsip | undefined;
  #isLogicDone = false;
  #isReceiving = false;
  #ended: Deferred<void> | undefined;
  #abort: AbortController | undefined;

  constructor(task: Task) {
    this.#task = task;
  }

  get ended(): PromiseLike<void> {
    this.#ended ??= new Deferred();
    if (this.isOver) this.#ended.settle();
    return this.#ended;
  }

  /** Aborts when the call is over. Give it to `fetch`, so that a caller who gives up is not looked up for nothing. */
  get signal(): AbortSignal {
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
      if (!leg && this.#isLogicDone) this.#refuseCaller();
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
    this.onOver?.();
  }

  /** @internal */
  accept(invite: Jsip): Leg {
    this.legs.push((this.caller = new Leg(this, 'caller', invite, 'incoming')));
    return this.caller;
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
  logicDone(): void {
    this.#isLogicDone = true;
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
