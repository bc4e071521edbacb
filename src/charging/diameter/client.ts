import { setTimeout as sleep } from 'node:timers/promises';
import { Tally } from '../../../metrics/stats.ts';
import type { Clock, Timer } from '../../base/clock.ts';
import type { Log } from '../../base/log/log.ts';
import { ThrottledLog } from '../../base/log/throttled-log.ts';
import type { DiameterConfig } from '../../config/schema.ts';
import { Flag, type DiameterMessage } from './codec.ts';
import {
  CommandCode,
  CREDIT_CONTROL_APPLICATION,
  first,
  isProtocolError,
  ResultCode,
  type Avps,
} from './dictionary.ts';
import { newIdentifier, Peer } from './peer.ts';
import { routesTo, type Route, type Server } from './routes.ts';
import type { DiameterTap } from './tap.ts';

export interface Exchange {
  avps: Avps;
  /** The peer to try first. */
  peer: Peer | undefined;
  server: Server | undefined;
  /** Whether the request waits for a peer to come back up. A session's termination request must. */
  isPatient?: boolean;
  tap?: DiameterTap | undefined;
  endToEnd?: number;
  /** Whether the host may have sent the request before a restart. If so, it gets the T (retransmitted) flag. */
  mayRepeat?: boolean | undefined;
  /** Takes the answer. A late answer may still arrive after `failed` has been called. */
  answered(avps: Avps, peer: Peer | undefined): void;
  /** A server may have acted on the request only if its fate is `unanswered`. `code` is the last protocol error. */
  failed(fate: 'unsent' | 'declined' | 'unanswered', code: number | undefined): void;
  /** Called after `failed('unanswered')`, once not even a late answer can come. */
  lost?(): void;
}

/** A credit session, as the target of the server's RAR and ASR. */
export interface Addressee {
  readonly tap: DiameterTap | undefined;
  /** Whether an update request will follow a RAR. */
  mayReauthorise(): boolean;
  reauthorise(): void;
  abort(): void;
}

interface Pending extends Exchange {
  id: number;
  tried: (Route & { hasDeclined?: boolean })[];
  at: Peer | undefined;
  /** How many times the request has been sent, and how many times a peer has declined it with a protocol error. */
  sent: number;
  declined: number;
  lastError?: number | undefined;
  deadline: number;
  hasFailed: boolean;
  timer: Timer | undefined;
}

/** How long an `isPatient` request waits for a peer, and how long a failed request waits for a late answer. */
const MAX_WAIT_MS = 600_000;
const MAX_PENDING = 200_000;
const DISCONNECT_MS = 500;

/** Sends a credit-control request by its first route that is up, and by the next if that one fails (RFC 6733 §5.5.4). */
export class DiameterClient {
  readonly config: DiameterConfig;
  readonly log: Log;
  readonly peers: Peer[];
  /** By Session-Id. */
  readonly sessions = new Map<string, Addressee>();
  readonly results = new Tally(['answered', 'failover', 'failed'] as const);
  readonly #clock: Clock;
  readonly #pending = new Map<number, Pending>();

  constructor(config: DiameterConfig, clock: Clock, log: Log) {
    const throttled = new ThrottledLog(log, clock);
    this.config = config;
    this.log = log;
    this.#clock = clock;
    const events = {
      opened: ({ name }: Peer) => {
        log.info({ peer: name }, 'a Diameter peer is up');
        for (const pending of this.#underWay) if (!pending.at) this.#dispatch(pending);
      },
      lost: (peer: Peer, why: string) => {
        throttled.warn(peer.name, { peer: peer.name }, `a Diameter peer is down: ${why}`);
        for (const pending of this.#underWay) {
          if (pending.isPatient) pending.tried = pending.tried.filter((route) => route.peer !== peer);
          if (pending.at === peer || (!pending.at && !pending.isPatient)) this.#dispatch(pending);
        }
        for (const pending of [...this.#pending.values()])
          if (pending.hasFailed && pending.tried.some((route) => route.peer === peer)) this.#forget(pending);
      },
      answered: (answer: DiameterMessage, peer: Peer) => this.#answered(answer, peer),
      asked: (request: DiameterMessage, peer: Peer) => this.#asked(request, peer),
    };
    this.peers = config.peers.map((address) => new Peer(address, config, clock, events));
  }

  open(): void {
    for (const peer of this.peers) peer.open();
  }

  request(exchange: Exchange): void {
    const pending = {
      ...exchange,
      id: newIdentifier(),
      tried: [],
      at: undefined,
      sent: 0,
      declined: 0,
      deadline: this.#clock.now() + MAX_WAIT_MS,
      hasFailed: false,
      timer: undefined,
    };
    // The oldest request is dropped. It has most likely failed by now, and waits only for a late answer.
    if (this.#pending.size >= MAX_PENDING) this.#forget(this.#pending.values().next().value as Pending);
    this.#pending.set(pending.id, pending);
    this.#dispatch(pending);
  }

  /** Gives the requests under way up to `waitMs` of real time to finish, and then disconnects. */
  async close(waitMs: number): Promise<void> {
    await this.#drain(waitMs / 2);
    // Failing these requests now lets their sessions send a termination while a peer is still connected.
    for (const pending of this.#underWay) if (!pending.isPatient) this.#fail(pending);
    await this.#drain(waitMs / 2);
    for (const { timer } of this.#pending.values()) timer?.cancel();
    this.#pending.clear();
    await Promise.all(this.peers.map((peer) => peer.close(DISCONNECT_MS)));
  }

  async #drain(waitMs: number): Promise<void> {
    for (let waited = 0; waited < waitMs && this.#underWay.some(({ at }) => at); waited += 10) await sleep(10);
  }

  /** The pending requests, except those that have failed and wait only for a late answer. */
  get #underWay(): Pending[] {
    return [...this.#pending.values()].filter(({ hasFailed }) => !hasFailed);
  }

  #dispatch(pending: Pending): void {
    const { tried } = pending;
    // A peer that has not answered still has the request, so it cannot be given it again under the same identifier.
    const isUntried = ({ peer, host }: Route): boolean =>
      tried.every((old) => old.peer !== peer || (old.hasDeclined === true && old.host !== host));
    const untried = routesTo(pending.server, pending.peer, this.peers).filter(isUntried);
    const { peer, host } = untried.find(({ peer }) => peer.state === 'open') ?? {};
    pending.at = peer;
    if (peer) {
      // RFC 6733 §3: the T flag is for a request that a server may have, and so not after an error.
      const isRepeat = pending.sent > pending.declined || pending.mayRepeat;
      const flags = Flag.request | Flag.proxiable | (isRepeat ? Flag.retransmitted : 0);
      const { id, endToEnd = id } = pending;
      const avps = { ...pending.avps, 'Destination-Host': host };
      if (pending.sent++ > 0) this.results.add('failover');
      tried.push({ peer, host });
      pending.tap?.('out', peer.name, CommandCode.creditControl, avps);
      this.#wait(pending, this.config.timeout, () => this.#dispatch(pending));
      peer.send({
        flags,
        command: CommandCode.creditControl,
        application: CREDIT_CONTROL_APPLICATION,
        hopByHop: id,
        endToEnd,
        avps,
      });
    } else if (pending.isPatient && this.#clock.now() < pending.deadline) {
      this.#wait(pending, this.config.watchdog, () => this.#dispatch(Object.assign(pending, { tried: [] })));
    } else if (!pending.isPatient && untried.some(({ peer }) => peer.state === 'connecting')) {
      this.#wait(pending, this.config.timeout, () => this.#fail(pending));
    } else {
      this.#fail(pending);
    }
  }

  #fail(pending: Pending): void {
    const { sent, declined } = pending;
    pending.hasFailed = true;
    pending.timer?.cancel();
    this.results.add('failed');
    if (sent > declined) this.#wait(pending, MAX_WAIT_MS, () => this.#forget(pending));
    else this.#pending.delete(pending.id);
    pending.failed(sent > declined ? 'unanswered' : sent > 0 ? 'declined' : 'unsent', pending.lastError);
  }

  #forget(pending: Pending): void {
    if (!pending.hasFailed) this.#fail(pending);
    pending.timer?.cancel();
    if (this.#pending.delete(pending.id)) pending.lost?.();
  }

  #wait(pending: Pending, ms: number, action: () => void): void {
    pending.timer?.cancel();
    pending.timer = this.#clock.after(ms, action);
  }

  #answered({ hopByHop, avps }: DiameterMessage, peer: Peer): void {
    const pending = this.#pending.get(hopByHop);
    const code = first(avps, 'Result-Code');
    const sessionId = first(avps, 'Session-Id');
    if (!pending || (sessionId !== undefined && sessionId !== pending.avps['Session-Id'])) return;
    pending.tap?.('in', peer.name, CommandCode.creditControl, avps);
    if (isProtocolError(code)) {
      for (const route of pending.tried) if (route.peer === peer) route.hasDeclined = true;
      pending.declined++;
      pending.lastError = code;
      if (!pending.hasFailed && pending.at === peer) this.#dispatch(pending);
      return;
    }
    pending.timer?.cancel();
    this.#pending.delete(hopByHop);
    this.results.add('answered');
    pending.answered(avps, peer);
  }

  /** Handles RAR (RFC 8506 §5.5) and ASR (RFC 6733 §8.5). */
  #asked({ command, application, avps }: DiameterMessage, peer: Peer): [code: number, then?: () => void] {
    if (command !== CommandCode.reAuth && command !== CommandCode.abortSession) return [ResultCode.commandUnsupported];
    // Some servers send these commands as the base protocol's.
    if (application !== CREDIT_CONTROL_APPLICATION && application !== 0) return [ResultCode.applicationUnsupported];
    const session = this.sessions.get(first(avps, 'Session-Id') ?? '');
    if (!session) return [ResultCode.unknownSessionId];
    const isAbort = command === CommandCode.abortSession;
    const code = !isAbort && session.mayReauthorise() ? ResultCode.limitedSuccess : ResultCode.success;
    session.tap?.('in', peer.name, command, avps);
    session.tap?.('out', peer.name, command, { 'Result-Code': code });
    return [code, () => (isAbort ? session.abort() : session.reauthorise())];
  }
}
