import type { CreditOutcome } from '../../sandbox/contract/boundary/records.ts';
import { wallTime, type Clock, type Timer } from '../base/clock.ts';
import { FailureHandling, verdictOf, type Verdict } from './answers.ts';
import type { Addressee, DiameterClient } from './diameter/client.ts';
import { first, type Avps } from './diameter/dictionary.ts';
import { newIdentifier, type Peer } from './diameter/peer.ts';
import type { DiameterTap } from './diameter/tap.ts';
import { closeBooks, terminate, type Ledger, type Reasons } from './ledger.ts';
import { ReportingReason, requestAvps, RequestType, TerminationCause, type Report } from './requests.ts';

interface CreditListener {
  readonly tap: DiameterTap | undefined;
  /** The answer to the first request. */
  decided(outcome: CreditOutcome): void;
  reauthorised(): void;
  /** The call must end. */
  exhausted(cause: 'creditExhausted' | 'ocsFailure' | 'aborted'): void;
  /** Charging is over, and the call may go on. */
  stopped(): void;
  /** The Cause-Code, if the session were to end now. */
  causeCode(): number;
  /** {@link CreditSession.ledger} has changed. */
  changed(): void;
  /** Calls `send` once a restore would find the ledger as it is now. It is never called if another host has the call. */
  writeAhead(send: () => void): void;
}

/** What a credit session has beside its ledger. */
export interface CreditSnapshot {
  failureHandling: number | undefined;
  /** This and `validUntil` are in milliseconds since 1970. */
  answeredAt: number;
  grant: { until: number; renewAtMs: number; validUntil: number | undefined; isFinal: boolean };
}

/** Unless the server sets a threshold, an update is sent this long before the credit runs out, or halfway through the grant if that is later. */
const MARGIN_MS = 5000;
const MAX_HOST_LENGTH = 255;

/** One call's session with the charging server (RFC 8506 §5). At most one request is outstanding. */
export class CreditSession implements Addressee {
  readonly ledger: Ledger;
  readonly tap: DiameterTap | undefined;
  readonly #client: DiameterClient;
  readonly #clock: Clock;
  readonly #listener: CreditListener;
  /**
   * - `waiting`: a request is outstanding.
   * - `open`: between two requests, whatever the last answer granted.
   * - `restored`: nothing is sent until the call's parties have confirmed it.
   */
  #state: 'waiting' | 'open' | 'idle' | 'restored' | 'relinquished' = 'waiting';
  #peer: Peer | undefined;
  /** The server's last Credit-Control-Failure-Handling. It overrides the plugin's choice. */
  #failureHandling: number | undefined;
  #answeredAt: number | undefined;
  /** `until` is in seconds since the call was answered. `validUntil` is a time on the host's clock. */
  #grant = { until: 0, renewAtMs: 0, validUntil: Infinity, isFinal: false };
  #timer: Timer | undefined;

  constructor(client: DiameterClient, clock: Clock, ledger: Ledger, listener: CreditListener) {
    this.#client = client;
    this.#clock = clock;
    this.#listener = listener;
    this.tap = listener.tap;
    this.ledger = ledger;
  }

  start(): void {
    this.#client.sessions.set(this.ledger.subject.sessionId, this);
    this.#ask({ type: RequestType.initial });
  }

  /** `origin` is the wall time at which the host's clock read 0. */
  snapshot(origin: number): CreditSnapshot {
    const { validUntil } = this.#grant;
    const grant = { ...this.#grant, validUntil: validUntil === Infinity ? undefined : origin + validUntil };
    return { failureHandling: this.#failureHandling, answeredAt: origin + (this.#answeredAt ?? 0), grant };
  }

  /** Takes the place of {@link start}. */
  restore({ failureHandling, answeredAt, grant }: CreditSnapshot, origin: number): void {
    const { ledger } = this;
    this.#state = 'restored';
    this.#failureHandling = failureHandling;
    this.#grant = { ...grant, validUntil: (grant.validUntil ?? Infinity) - origin };
    this.#answeredAt = answeredAt - origin;
    if (ledger.closing) this.resume();
    else this.#client.sessions.set(ledger.subject.sessionId, this);
  }

  /** Goes on with a restored session. A request that may have been sent before the crash is sent again. */
  resume(): void {
    const { outstanding, closing, isOpen } = this.ledger;
    if (this.#state !== 'restored') return;
    this.#state = outstanding ? 'waiting' : isOpen ? 'open' : 'idle';
    if (outstanding) this.#send(outstanding, true);
    else if (closing && isOpen) this.#terminate(true);
    else this.#plan();
  }

  /** Another host goes on with the session. */
  relinquish(): void {
    this.#state = 'relinquished';
    this.#timer?.cancel();
    this.#client.sessions.delete(this.ledger.subject.sessionId);
  }

  /** The call was answered at `at`, a time on the host's clock. */
  answered(at: number): void {
    this.#answeredAt ??= at;
    this.#plan();
  }

  /** Ends charging; later calls do nothing. The termination request goes at once, or after the outstanding request. */
  close(reasons: Partial<Reasons> = {}, at = this.#clock.now()): void {
    const { ledger } = this;
    if (ledger.closing) return;
    const seconds = Math.ceil(this.#elapsedMs(at) / 1000);
    const { cause = TerminationCause.logout, causeCode = this.#listener.causeCode() } = reasons;
    closeBooks(ledger, this.#grant.isFinal ? Math.min(seconds, this.#grant.until) : seconds, { cause, causeCode });
    this.#listener.changed();
    this.#timer?.cancel();
    this.#client.sessions.delete(ledger.subject.sessionId);
    if (this.#state === 'open') this.#terminate();
    else this.resume();
  }

  mayReauthorise(): boolean {
    return this.#state === 'open';
  }

  reauthorise(): void {
    if (this.#state === 'open') this.#update(ReportingReason.forced);
    this.#listener.reauthorised();
  }

  abort(): void {
    this.close({ cause: TerminationCause.administrative });
    this.#listener.exhausted('aborted');
  }

  #elapsedMs(at = this.#clock.now()): number {
    return Math.max(at - (this.#answeredAt ?? at), 0);
  }

  #update(reason: number): void {
    const usedSeconds = Math.max(Math.floor(this.#elapsedMs() / 1000) - this.ledger.usedSeconds, 0);
    this.ledger.usedSeconds += usedSeconds;
    this.#ask({ type: RequestType.update, usedSeconds, reason });
  }

  #ask(report: Omit<Report, 'number' | 'time'>): void {
    const { ledger } = this;
    const request = { ...report, number: ledger.nextNumber++, time: wallTime(this.#clock), endToEnd: newIdentifier() };
    this.#state = 'waiting';
    this.#timer?.cancel();
    ledger.unconfirmedSeconds += report.usedSeconds ?? 0;
    if (report.type === RequestType.update) ledger.outstanding = request;
    this.#listener.changed();
    this.#listener.writeAhead(() => this.#send(request));
  }

  #send(request: NonNullable<Ledger['outstanding']>, mayRepeat = false): void {
    const { ledger } = this;
    const { usedSeconds = 0, endToEnd } = request;
    const { server, subject } = ledger;
    const from = ledger.usedSeconds - (ledger.closing?.seconds ?? 0);
    const isFirst = request.type === RequestType.initial;
    const isOurs = (): boolean => this.#state !== 'relinquished';
    let hasFailed = false;
    this.#client.request({
      avps: requestAvps(this.#client.config, subject, request),
      endToEnd,
      mayRepeat,
      peer: this.#peer,
      // RFC 8506 §5.7: a call that is to end on a failure is not tried at another server first.
      server:
        server && this.#failureHandling === FailureHandling.terminate ? { ...server, mayFailOver: false } : server,
      tap: this.tap,
      answered: (answer, peer) => {
        if (!isOurs()) return;
        const verdict = verdictOf(answer, subject);
        this.#peer = peer;
        this.#noteServer(answer, verdict);
        if (verdict.hasTakenSeconds) ledger.unconfirmedSeconds -= usedSeconds;
        if (!hasFailed) return this.#decide(verdict, isFirst, from);
        // This answer came after we gave up on it. The server may have reserved credit after all, so end its session.
        if (isFirst && verdict.isSessionOpen) this.#terminate();
        else if (isFirst) ledger.isOpen = false;
        this.#listener.changed();
      },
      failed: (fate, code) => {
        if (!isOurs()) return;
        hasFailed = true;
        // A server may have had a repeated request from the earlier run of the host.
        if (fate === 'unsent' && !mayRepeat) ledger.nextNumber--;
        if (fate !== 'unanswered' && !mayRepeat) this.#takeBack(usedSeconds);
        this.#decide(verdictOf({ 'Result-Code': code }, subject), isFirst, from, fate === 'unanswered');
      },
      lost: () => isFirst && isOurs() && this.#terminate(),
    });
  }

  /** A server that has the session gets its later requests. */
  #noteServer(answer: Avps, { isSessionOpen }: Verdict): void {
    const { ledger } = this;
    const [host, failover] = [first(answer, 'Origin-Host'), first(answer, 'CC-Session-Failover')];
    this.#failureHandling = first(answer, 'Credit-Control-Failure-Handling') ?? this.#failureHandling;
    if (!isSessionOpen || !host || host.length > MAX_HOST_LENGTH) return;
    ledger.server = { host, mayFailOver: failover === undefined ? ledger.server?.mayFailOver : failover === 1 };
  }

  /** No server has counted these seconds, so they are left for the termination request to report. */
  #takeBack(seconds: number): void {
    const { ledger } = this;
    ledger.unconfirmedSeconds -= seconds;
    if (ledger.closing) ledger.closing.seconds += seconds;
    else ledger.usedSeconds -= seconds;
  }

  /** `from` is the second of the call at which a grant begins. */
  #decide(
    { kind, code, isSessionOpen, seconds, validitySeconds = Infinity, thresholdSeconds = Infinity, isFinal }: Verdict,
    isFirst: boolean,
    from: number,
    isInDoubt = false,
  ): void {
    const { ledger } = this;
    const wasClosing = ledger.closing !== undefined;
    this.#state = isSessionOpen || !isFirst ? 'open' : 'idle';
    ledger.outstanding &&= undefined;
    Object.assign(ledger, { outcome: kind, resultCode: code, isOpen: this.#state === 'open' || isInDoubt });
    if (kind === 'granted') {
      const early = (ms: number): number => ms - Math.min(MARGIN_MS, ms / 2);
      const validUntil = this.#clock.now() + (validitySeconds === Infinity ? Infinity : early(validitySeconds * 1000));
      const renewInMs = thresholdSeconds < seconds ? (seconds - thresholdSeconds) * 1000 : early(seconds * 1000);
      // Renew after 1 s at the earliest, so that each update has a second to report, however small the grant.
      this.#grant = {
        until: from + seconds,
        renewAtMs: from * 1000 + Math.max(renewInMs, 1000),
        validUntil,
        isFinal,
      };
      ledger.grantedSeconds += seconds;
    }
    if (wasClosing && this.#state === 'open') this.#terminate();
    else if (kind === 'granted') this.#plan();
    else this.close();
    this.#listener.changed();

    if (isFirst) this.#reportFirst(kind);
    else if (wasClosing || kind === 'granted') return;
    else if (kind === 'refused') this.#listener.exhausted('creditExhausted');
    else if (kind === 'failed' && !this.#continuesOnFailure) this.#listener.exhausted('ocsFailure');
    else this.#listener.stopped();
  }

  get #continuesOnFailure(): boolean {
    const handling = this.#failureHandling;
    return handling === undefined ? this.ledger.subject.continueOnFailure : handling === FailureHandling.continue;
  }

  /** The plugin decides what a first failure means, unless the server has said otherwise. */
  #reportFirst(kind: CreditOutcome): void {
    const isOverruled = kind === 'failed' && this.#continuesOnFailure !== this.ledger.subject.continueOnFailure;
    if (isOverruled && !this.#continuesOnFailure) this.#listener.exhausted('ocsFailure');
    this.#listener.decided(isOverruled && this.#continuesOnFailure ? 'notRequired' : kind);
  }

  #plan(): void {
    if (this.#state !== 'open' || this.ledger.closing) return;
    const { until, renewAtMs, validUntil, isFinal } = this.#grant;
    const usedUpAt = (this.#answeredAt ?? Infinity) + (isFinal ? until * 1000 : renewAtMs);
    const at = Math.min(usedUpAt, validUntil);
    this.#timer?.cancel();
    if (at === Infinity) return;
    this.#timer = this.#clock.after(Math.max(at - this.#clock.now(), 0), () => {
      if (at !== usedUpAt) return this.#update(ReportingReason.validityTime);
      const isUsedUp = renewAtMs >= until * 1000;
      if (!isFinal) return this.#update(isUsedUp ? ReportingReason.quotaExhausted : ReportingReason.threshold);
      this.close();
      this.#listener.exhausted('creditExhausted');
    });
  }

  #terminate(mayRepeat = false): void {
    const way = { time: wallTime(this.#clock), peer: this.#peer, tap: this.tap, mayRepeat };
    this.#state = 'idle';
    this.#listener.writeAhead(() => terminate(this.#client, this.ledger, way, () => this.#listener.changed()));
  }
}
