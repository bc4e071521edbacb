import { jsipMsgRes, parseJsipUri, type Jsip } from '../rtclib/index.ts';
import type { Call } from './call.ts';
import { Deferred } from './deferred.ts';
import type { Leg } from './leg.ts';
import { hasBody, withoutBody } from './media.ts';
import { answerTo, badRoute } from './relay.ts';

export interface BridgeOptions {
  /** Whom to ring. By default the next `Router` entry, or else the Request-URI. */
  to?: string | readonly string[];
  /** Several ring at once, unless this is set. */
  inTurn?: boolean;
  /** How long each may ring. */
  noAnswerMs?: number;
  /** Whether the caller gets the media of a provisional response. By default it does, from the first that offers any. */
  earlyMedia?: boolean;
  /** From the answer on the legs only relay, and can be released. They forget their INVITEs and media, which saves memory. */
  detach?: boolean;
  /** For each INVITE. */
  headers?: Record<string, unknown>;
}

export interface Outcome {
  /** The leg that has answered, if one has. */
  leg: Leg | undefined;
  /** That of the answer, or of the most telling failure: 408 for no answer in time, and 487 if the caller has gone. */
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
  /** The code of the last provisional response that the caller has had. */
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
    const refusal = this.#options.to === undefined ? badRoute(caller.invite) : undefined;
    if (caller.state !== 'early') this.giveUp();
    else if (refusal) this.#conclude(undefined, refusal);
    else this.#ringNext();
  }

  giveUp(): void {
    this.#conclude(undefined, jsipMsgRes(this.#caller.invite, 487));
  }

  /** The logic has ended a leg. If that was ringing, it counts as a party who is not there. */
  released(leg: Leg): void {
    if (this.#caller.state === 'early' && this.#ringing.includes(leg)) this.#heard(leg, jsipMsgRes(leg.invite, 480));
  }

  /** Returns the leg that rings in its place, unless it is not one that rings. */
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
    // It restarts the host's timer for the caller's INVITE.
    if (this.#call.legs.length > 1) caller.respond(100);
    for (const to of targets) this.#ring(this.#call.freeName('callee'), to, targets.length === 1);
  }

  #ring(name: string, to: string | undefined, isAlone: boolean): Leg {
    const { noAnswerMs, headers } = this.#options;
    const leg = this.#call.createLeg(name, { like: this.#caller, to, headers });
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
    // RFC 3261 §16.7: a 6xx speaks for every address of the user.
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
    for (const loser of this.#ringing.splice(0)) loser.unlink().hangUp(487);
    this.settle(outcome);
    this.#done(outcome);
  }
}

/** The lowest class says most (RFC 3261 §16.7); within it, what a party has said comes before what nobody has. */
function rank({ code }: Jsip): number {
  return Math.floor(code / 100) + (code === 408 || code === 480 || code === 404 ? 0.5 : 0);
}
