import { Call } from '../calls/call.ts';
import type { Leg } from '../calls/leg.ts';
import { badRoute, copyFor, pass, type Arrival, type Outgoing } from '../calls/relay.ts';
import { jsipMsgReq, jsipMsgRes, sendMsg, type Jsip, type ResumedCall, type Task } from '../rtclib/index.ts';
import type { Catalogue, Installed } from './catalogue.ts';
import type { BaseState, HttpTrigger, Trigger } from './feature.ts';
import { SIP_OPENING, THIRD_PARTY_OPENING, type ExecutionPoint, type RaisedEvent } from './points.ts';
import { Run } from './run.ts';
import { restoreFields, saveFields, type SavedSession } from './saved-session.ts';
import type { Facts, FeatureFacts, LegFact, RunStep, Scripts } from './scripts.ts';

/** A generator that pauses while an async feature runs. It avoids `yield*`, which the bundler compiles to slow code. */
type Work = Generator<undefined, void, undefined>;
type Timer = ReturnType<typeof setTimeout>;
interface Queued {
  next(): { done?: boolean };
}

/** With this many triggers queued, a new message is refused or dropped, unless it is needed to end the call. */
const MAX_WAITING = 100;

/** The names are literals, because a concatenated name would have to be hashed again for each message. */
const PARTY_POINTS = {
  SipAccess: ['SipAccess_PartyRequest', 'SipAccess_PartyResponse'],
  SipMidSession: ['SipMidSession_PartyRequest', 'SipMidSession_PartyResponse'],
} as const;

/** One call, with its state and its queue of triggers. One trigger's scripts finish before the next trigger's start. */
export class Session implements Facts {
  readonly task: Task;
  readonly call: Call;
  readonly state: BaseState;
  lastFeature: FeatureFacts = {};
  /** Called when the last script has run. */
  onClosed: (() => void) | undefined;
  readonly #scripts: Scripts;
  readonly #catalogue: Catalogue;
  readonly #queue: Queued[] = [];
  readonly #timers = new Map<unknown, { timer: Timer; step: RunStep; dueAt: number }>();
  #run: Run | undefined;
  #isWorking = false;
  #isOpening = true;
  #trigger: Trigger | undefined;
  #copy: Outgoing | undefined;
  #endCode: number | undefined;
  #hasHadAck = false;
  /** The leg that the first BYE came on. */
  #hungUp: Leg | undefined;

  constructor(task: Task, scripts: Scripts, catalogue: Catalogue, type: BaseState['SessionType']) {
    this.task = task;
    this.state = catalogue.newState(type);
    this.#catalogue = catalogue;
    this.#scripts = scripts;
    this.call = new Call(task);
    this.call.intercept = (arrival) => this.#arrived(arrival);
    this.call.defer = (action) => this.#add({ next: () => (action(), { done: true }) });
    this.call.stateToSave = () => this.#save();
    this.call.beforeRinging = (leg) => this.#beforeRinging(leg);
    this.call.onOver = () => this.#add(this.#closing());
  }

  /** Starts an incoming call. The callee's leg is created at once and suspended, so that features can change it. */
  begin(invite: Jsip): void {
    const refusal = badRoute(invite);
    if (refusal) return sendMsg(refusal);
    const caller = this.call.accept(invite);
    this.call.createLeg('callee', { like: caller }).link(caller);
    this.#add(this.#opening(SIP_OPENING, { time: Date.now(), message: invite, leg: caller }));
  }

  beginByHttp(http: HttpTrigger): void {
    this.#add(this.#opening(THIRD_PARTY_OPENING, { time: Date.now(), http }));
  }

  /** Continues a session of an earlier instance. If the call has ended since, only the end-of-session scripts run. */
  resume(resumed: ResumedCall): void {
    const { call } = this;
    const { features } = this.#catalogue;
    const saved = call.restore(resumed) as Partial<SavedSession> | undefined;
    const record = resumed.legs[0].record ?? resumed.legs[1].record;
    if (saved?.timers) restoreFields(this.state, saved as SavedSession);
    this.state.CallEstablished = this.#hasHadAck = true;
    this.#isOpening = false;
    this.#hungUp = call.legs.find(({ endedBy, linked }) => endedBy === 'peer' && linked);
    for (const { feature, dueAt, ...step } of saved?.timers ?? []) {
      const installed = features.get(feature);
      if (installed) this.setTimer({ ...step, installed }, dueAt - Date.now());
    }
    for (const installed of this.#catalogue.having.resume)
      void this.#unscripted(installed).invoke((feature, context) => feature.resume?.(context, record));
    call.legEnded();
    if (saved?.endCode !== undefined) this.requestEnd(saved.endCode);
  }

  #unscripted(installed: Installed): Run {
    const step = { installed, parameters: {}, isCritical: false };
    return new Run(this, step, this.#pointOf('ServiceTimer'), { time: Date.now() });
  }

  /** A promise that is rejected ends the call, since the feature has not cleared the leg. */
  #beforeRinging(leg: Leg): PromiseLike<unknown> | undefined {
    for (const installed of this.#catalogue.having.beforeRinging) {
      const waiting = this.#unscripted(installed).invoke((feature, context) => feature.beforeRinging?.(context, leg));
      if (!waiting) continue;
      return waiting.then(undefined, (error: unknown) => {
        console.error('%s has failed before %s rings:', installed.feature.name, leg.name, error);
        this.call.end(500);
      });
    }
    return undefined;
  }

  #save(): SavedSession {
    const timers = [...this.#timers.values()].map(({ step: { installed, parameters, isCritical }, dueAt }) => {
      return { feature: installed.feature.name, parameters, isCritical, dueAt };
    });
    return Object.assign(saveFields(this.state, this.#catalogue.firstState), { timers, endCode: this.#endCode });
  }

  get outgoing(): Outgoing[] {
    if (!this.#isOpening) return this.#copy && this.#copy.leg === this.#trigger?.leg?.linked ? [this.#copy] : [];
    return this.call.legs.flatMap((leg) => (leg.state === 'new' ? { leg, message: leg.invite } : []));
  }

  legFact(name: LegFact): boolean {
    if (name === 'endSession') return this.#endCode !== undefined;
    return name === 'detachAll' ? this.call.isOver : this.#trigger?.leg?.state === 'ended';
  }

  requestEnd(code: number): void {
    this.#endCode ??= code;
    this.call.touch();
    if (!this.#isWorking && this.#queue.length === 0) this.call.end(code);
  }

  setTimer(step: RunStep, ms: number): void {
    clearTimeout(this.#timers.get(step.installed)?.timer);
    if (this.call.isOver) return;
    const timer: Timer = setTimeout(() => this.#add(this.#timer(step, timer)), ms);
    this.#timers.set(step.installed, { timer, step, dueAt: Date.now() + ms });
  }

  raise(event: RaisedEvent): void {
    if (!this.call.isOver && this.#queue.length < MAX_WAITING) this.#add(this.#event(event));
  }

  #arrived(arrival: Arrival): void {
    const { leg, message } = arrival;
    const { type, code } = message;
    const trigger = { time: Date.now(), leg, message };
    if (type === 'BYE' && leg.linked && !this.#hungUp?.linked) this.#hungUp = leg;
    if (code === 0 && leg === this.call.caller && leg.state === 'ended') {
      // The caller has left. Tell the other legs before any script starts or continues.
      const running = this.#run;
      pass(arrival, copyFor(arrival));
      this.#queue.push(this.#message(trigger, undefined));
      this.call.end(487);
      running?.abandon();
    } else if (
      this.#queue.length < MAX_WAITING ||
      code >= 200 ||
      type === 'BYE' ||
      type === 'ACK' ||
      type === 'CANCEL'
    ) {
      this.#add(this.#message(trigger, arrival));
    } else if (code === 0) {
      leg.send(jsipMsgRes(message, 503));
    }
  }

  #add(work: Queued): void {
    this.#queue.push(work);
    this.#proceed();
  }

  readonly #proceed = (): void => {
    if (this.#isWorking || this.#run) return;
    this.#isWorking = true;
    while (this.#queue[0]?.next().done) this.#queue.shift();
    this.#isWorking = false;
    if (this.#queue.length > 0 || this.call.isOver) return;
    for (const installed of this.#catalogue.having.whenIdle)
      void this.#unscripted(installed).invoke((feature, context) => feature.whenIdle?.(context));
  };

  readonly #resume = (): void => {
    this.#run = undefined;
    this.#proceed();
  };

  *#opening(points: ExecutionPoint[], trigger: Trigger): Work {
    const { call } = this;
    const goesOn = (): boolean => this.#endCode === undefined && !call.isOver;
    for (const point of points) if (goesOn()) for (const pause of this.#at(point, trigger)) yield pause;
    if (goesOn()) for (const pause of this.#at(`SipAccess_${this.state.CreditOutcome}PostCC`, trigger)) yield pause;
    this.#isOpening = false;
    const callee = trigger.leg?.linked;
    if (goesOn() && callee?.state === 'new') callee.resume();
    // No leg has sent an INVITE, so no feature has placed the call that the HTTP request asked for.
    if (goesOn() && call.legs.every(({ state }) => state === 'new')) this.#endCode = 480;
    this.#endIfAsked();
  }

  *#message(trigger: Trigger & { leg: Leg; message: Jsip }, arrival: Arrival | undefined): Work {
    const { leg, message } = trigger;
    const isFirstAck = message.type === 'ACK' && !this.#hasHadAck;
    const isSetUp = isFirstAck || message.transaction?.request === leg.invite;
    const stage = this.state.CallEstablished && !isSetUp ? 'SipMidSession' : 'SipAccess';
    const isAnswer = isSetUp && message.code >= 200 && message.code < 300;
    this.#hasHadAck ||= isFirstAck;
    this.#copy = arrival && copyFor(arrival);
    this.state.CallEstablished ||=
      this.call.caller?.direction === 'incoming'
        ? isAnswer && leg.linked === this.call.caller
        : isAnswer && leg !== this.call.caller;
    for (const pause of this.#at(PARTY_POINTS[stage][message.code === 0 ? 0 : 1], trigger)) yield pause;
    if (arrival && this.#endCode === undefined) pass(arrival, this.#copy);
    this.#copy = undefined;
    this.#endIfAsked();
  }

  *#event(event: RaisedEvent): Work {
    if (this.call.isOver) return;
    for (const pause of this.#at(this.#pointOf(event), { time: Date.now() })) yield pause;
    this.#endIfAsked();
  }

  /** The timer stays in the saved state until its feature has run, since the instance may be lost before then. */
  *#timer(step: RunStep, timer: Timer): Work {
    if (this.call.isOver) return;
    if (!this.#start(step, this.#pointOf('ServiceTimer'), { time: Date.now(), isTimer: true })) yield;
    if (this.#timers.get(step.installed)?.timer === timer) this.#timers.delete(step.installed);
    this.#endIfAsked();
  }

  *#closing(): Work {
    for (const { timer } of this.#timers.values()) clearTimeout(timer);
    // The host consumes the response to a BYE, so scripts get a made-up 200 in place of the other party's.
    const leg = this.#hungUp?.linked;
    if (leg && this.state.CallEstablished) {
      const { from, to, dialogueId } = leg.invite;
      const message = jsipMsgRes(jsipMsgReq('BYE', to, from, to, dialogueId), 200);
      for (const pause of this.#at('SipMidSession_PartyResponse', { time: Date.now(), leg, message })) yield pause;
    }
    for (const pause of this.#at('SipEndSession', { time: Date.now() })) yield pause;
    this.call.close();
    this.onClosed?.();
  }

  #pointOf(event: RaisedEvent): ExecutionPoint {
    return `${this.state.CallEstablished ? 'SipMidSession' : 'SipAccess'}_${event}`;
  }

  #endIfAsked(): void {
    if (this.#endCode !== undefined) this.call.end(this.#endCode);
  }

  /** Runs a point's scripts. Each is chosen just before it runs, so an earlier script can change the selection key. */
  *#at(point: ExecutionPoint, trigger: Trigger): Work {
    const wasOver = this.call.isOver;
    this.#trigger = trigger;
    for (const phase of this.#scripts.at(point)) {
      const steps = phase.find(this.state.SentinelSelectionKey)?.steps;
      this.lastFeature = {};
      for (let at = 0, step; (step = steps?.[at]); at++) {
        if ('unless' in step) {
          if (!step.unless(this)) at += step.skip;
          continue;
        }
        if (!this.#start(step, point, trigger)) {
          yield;
          if (this.call.isOver && !wasOver) return;
        }
        const { cannotStart, failedToExecute, timedOut } = this.lastFeature;
        if (step.isCritical && (cannotStart ?? failedToExecute ?? timedOut)) break;
      }
    }
  }

  /** Returns `true` if the feature has finished already. */
  #start(step: RunStep, point: ExecutionPoint, trigger: Trigger): boolean {
    const run = new Run(this, step, point, trigger);
    this.lastFeature = run.facts;
    if (run.start(this.#resume)) return true;
    this.#run = run;
    return false;
  }
}
