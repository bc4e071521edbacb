import { jsipMsgCancel, jsipMsgRes, parseJsipUri, realm, type Jsip } from '../rtclib/index.ts';
import type { Call } from './call.ts';
import { Deferred } from './deferred.ts';
import type { Leg } from './leg.ts';
import { hasBody, withoutBody } from './media.ts';
import { answerTo, badRoute } from './relay.ts';

export interface BridgeOptions {
  /** Whom to ring. By default the next `Router` entry, or else the Request-URI. */
  to?: string | readonly string[];
  /** Another SLP of the tenant's, which gets the call as if the caller had dialled the target through it. */
  slp?: string;
  /** Whether the host follows a callee's 302. It always does if the caller is a trunk. */
  followRedirects?: boolean;
  /** Rings the targets one after another. By default they all ring at once. */
  inTurn?: boolean;
  /** How long each target may ring. */
  noAnswerMs?: number;
  /** Whether the caller gets early media. By default it does, from the first callee that offers any. */
  earlyMedia?: boolean;
  /** After the answer, the legs can only relay and be released. They drop their INVITEs and SDP, which saves memory. */
  detach?: boolean;
  /** Headers to add to each INVITE. */
  headers?: Record<string, unknown>;
}

export interface Outcome {
  /** The leg that has answered, if one has. */
  leg: Leg | undefined;
  /**
   * The status of the answer, or else of the best failure. It is 408 on no answer in time, and 487 if the caller left.
   */
  code: number;
  response: Jsip;
}

/** @internal One attempt to connect an incoming leg. */
export class Bridge extends Deferred<Outcome> {
  readonly #call: Call;
  readonly #caller: Leg;
  readonly #options: BridgeOptions;
  readonly #targets: (string | undefined)[];
  readonly #done: (outcome: Outcome) => void;
  #ringing: Leg[] = [];
  #failure: Jsip | undefined;
  /** The code of the last provisional response sent to the caller. */
  #progress = 0;

  constructor(call: Call, caller: Leg, options: BridgeOptions, done: (outcome: Outcome) => void) {
    super();
    const { to } = options;
    this.#call = call;
    this.#caller = caller;
    this.#options = options;
    this.#targets = typeof to === 'object' ? [...to] : [to];
    this.#done = done;
  }

  start(): void {
    const caller = this.#caller;
    for (const target of this.#targets) if (target !== undefined) parseJsipUri(target);
    if (!/^[\w-]+$/.test(this.#options.slp ?? 'none')) throw new TypeError('slp must be the name of an SLP');
    const refusal = this.#options.to === undefined ? badRoute(caller.invite) : undefined;
    if (caller.state !== 'early') this.giveUp();
    else if (refusal) this.#conclude(undefined, refusal);
    else this.#ringNext();
  }

  giveUp(): void {
    this.#conclude(undefined, jsipMsgRes(this.#caller.invite, 487));
  }

  /** The logic has ended a leg. If that leg was ringing, it counts as a callee that answered 480. */
  released(leg: Leg): void {
    if (this.#caller.state === 'early' && this.#ringing.includes(leg)) this.#heard(leg, jsipMsgRes(leg.invite, 480));
  }

  /** Replaces a ringing leg and returns the new one. Returns `undefined` if `leg` is not ringing. */
  reroute(leg: Leg, to: string): Leg | undefined {
    if (!this.#ringing.includes(leg)) return undefined;
    this.#ringing = this.#ringing.filter((other) => other !== leg);
    leg.unlink().hangUp(487);
    this.#caller.respond(100);
    return this.#ring(leg.name, to, this.#ringing.length === 0);
  }

  #ringNext(): void {
    const { inTurn } = this.#options;
    const caller = this.#caller;
    const targets = this.#targets.splice(0, inTurn ? 1 : Infinity);
    if (targets.length === 0) return this.#conclude(undefined, this.#failure ?? jsipMsgRes(caller.invite, 480));
    // The 100 restarts the host's timer for the caller's INVITE.
    if (this.#call.legs.length > 1) caller.respond(100);
    for (const to of targets) this.#ring(this.#call.freeName('callee'), to, targets.length === 1);
  }

  #ring(name: string, to: string | undefined, isAlone: boolean): Leg {
    const { noAnswerMs, headers, slp, followRedirects } = this.#options;
    const leg = this.#call.createLeg(name, { like: this.#caller, to, headers });
    if (slp !== undefined) leg.invite.router.unshift(`${realm()};type=${slp}`);
    if (followRedirects) leg.invite.rawMsg['SIP:Follow-Redirects'] = true;
    this.#ringing = [...this.#ringing, leg];
    if (isAlone) leg.link(this.#caller);
    if (noAnswerMs !== undefined) leg.giveUpAfter(noAnswerMs);
    leg.watcher = (response) => this.#heard(leg, response);
    return leg.resume();
  }

  /** Returns `false` if the response is to be relayed as it is. */
  #heard(leg: Leg, response: Jsip): boolean {
    if (response.code < 200) return this.#progressed(leg, response);
    this.#ringing = this.#ringing.filter((other) => other !== leg);
    if (response.code < 300) {
      leg.link(this.#caller);
      this.#conclude(leg, response);
      return false;
    }
    leg.unlink();
    if (!this.#failure || rank(response) < rank(this.#failure)) this.#failure = response;
    // RFC 3261 §16.7: a 6xx applies to every address of the user, so no other target is tried.
    if (response.code >= 600) this.#conclude(undefined, response);
    else if (this.#ringing.length === 0) this.#ringNext();
    return true;
  }

  #progressed(leg: Leg, response: Jsip): boolean {
    const caller = this.#caller;
    const { earlyMedia = true } = this.#options;
    if (earlyMedia && !caller.linked && hasBody(response)) leg.link(caller);
    if (earlyMedia && caller.linked === leg) return false;
    const isNews = !(earlyMedia && caller.linked) && this.#progress !== 180 && this.#progress !== response.code;
    if (isNews) this.#progress = response.code;
    if (isNews) caller.send(withoutBody(answerTo(caller.invite, response)));
    else caller.respond(100);
    return true;
  }

  #conclude(leg: Leg | undefined, response: Jsip): void {
    const outcome = { leg, code: response.code, response };
    if (leg) leg.watcher = undefined;
    if (leg && this.#options.detach) leg.isDetached = this.#caller.isDetached = true;
    for (const loser of this.#ringing.splice(0)) loser.unlink().hangUp(487, cancelFor(loser, response.code));
    this.settle(outcome);
    this.#done(outcome);
  }
}

/** With this `Reason`, a phone shows no missed call when another has answered or declined (RFC 3326 §3.1). */
function cancelFor({ invite, state }: Leg, code: number): Jsip | undefined {
  if (state !== 'early' || (code >= 300 && code < 600)) return undefined;
  const cancel = jsipMsgCancel(invite);
  cancel.setString('Reason', code < 300 ? 'SIP;cause=200;text="Call completed elsewhere"' : `SIP;cause=${code}`);
  return cancel;
}

/**
 * Ranks a failure; the lowest is the best. A lower class wins (RFC 3261 §16.7). Within a class, 404, 408 and 480 come
 * last, because they only say that nobody was reached.
 */
function rank({ code }: Jsip): number {
  return Math.floor(code / 100) + (code === 408 || code === 480 || code === 404 ? 0.5 : 0);
}
