import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import type { BillingReading } from '../../metrics/stats.ts';
import { wallTime, type Clock, type Timer } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import type { Snapshots } from '../base/snapshots.ts';
import type { LiveConfig } from '../config/schema.ts';
import { CDR_FOLDER, isJournalled, type OpenCall } from './cdr/cdr.ts';
import { readRemains } from './cdr/journal.ts';
import { WriteAhead } from './cdr/write-ahead.ts';
import { CdrWriter } from './cdr/writer.ts';
import { DiameterClient } from './diameter/client.ts';
import { closeBooks, terminateLeftOver, unconfirmedIn } from './ledger.ts';
import { CauseCode, TerminationCause } from './requests.ts';

/** In real time, for the last credit sessions to be ended when the host stops. */
const FAREWELL_MS = 2000;

const isInDoubt = ({ credit }: OpenCall): boolean => credit?.isOpen === true && unconfirmedIn(credit) > 0;

/** What all calls' records share: the charging server, if there is one, and the CDR files. */
export class Billing {
  readonly diameter: DiameterClient | undefined;
  readonly writer: CdrWriter;
  readonly writeAhead: WriteAhead;
  readonly snapshots: Snapshots;
  /** The open calls of an earlier run, by id, until it is known whether a host goes on with them. */
  readonly remains = new Map<string, OpenCall>();
  readonly #folder: string;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #epoch = `${Math.floor(Date.now() / 1000)};`;
  readonly #instance = randomInt(2 ** 32).toString(16);
  /** The calls whose session CDRs wait for the answer to their last request. */
  readonly #held = new Map<OpenCall, Timer>();
  #lastSession = 0;

  constructor(dataFolder: string, config: LiveConfig, clock: Clock, log: Log, snapshots: Snapshots) {
    const { diameter } = config.current;
    this.#folder = join(dataFolder, CDR_FOLDER);
    this.#clock = clock;
    this.#log = log;
    this.snapshots = snapshots;
    this.diameter = diameter && new DiameterClient(diameter, clock, log);
    this.writer = new CdrWriter(this.#folder, config, clock, log);
    this.writeAhead = new WriteAhead(this.writer);
  }

  /** Finds the calls that an earlier run has left open, and connects. */
  async open(): Promise<void> {
    const { calls, aliveAt, tornBytes } = await readRemains(this.#folder);
    this.diameter?.open();
    if (tornBytes > 0) this.#log.warn(`cut ${tornBytes} bytes of a torn CDR off its file`);
    for (const call of calls) this.keepRemains(call, aliveAt);
  }

  /** The call stays in the journal until it is restored, closed or forgotten. */
  keepRemains(call: OpenCall, aliveAt: number): void {
    call.aliveAt ??= aliveAt;
    this.remains.set(call.id, call);
    this.changed(call);
  }

  /** Another host has the call, and will write its CDR. */
  forgetRemains(call: OpenCall): void {
    this.remains.delete(call.id);
    this.writer.forget(call);
  }

  /** No host goes on with these calls, so they end when they were last known to be up. */
  async closeRemains(calls: OpenCall[]): Promise<void> {
    if (calls.length === 0) return;
    this.#log.warn(`closing the records of ${calls.length} calls that were open when the host last ended`);
    for (const call of calls) this.#closeRemains(call);
    await this.writer.flush();
  }

  /** RFC 6733 §8.8 */
  newSessionId(originHost: string): string {
    return `${originHost};${this.#epoch}${++this.#lastSession};${this.#instance}`;
  }

  /**
   * Writes the session CDR of a call that has ended. It waits for the charging server's last answer, for `diameter.timeout`
   * at most, so that it can say whether the last seconds have been taken.
   */
  finish(call: OpenCall): void {
    const { peers = [], config } = this.diameter ?? {};
    const timeout = peers.some(({ state }) => state !== 'down') ? config?.timeout : undefined;
    if (!call.details.sessionCdr || call.isRecorded) return this.writer.track(call);
    if (timeout === undefined || !isInDoubt(call)) return this.#write(call);
    this.#held.set(
      call,
      this.#clock.after(timeout, () => this.#write(call)),
    );
    this.writer.track(call);
  }

  /** Call for each change to a call. */
  changed(call: OpenCall): void {
    if (!isJournalled(call)) return;
    if (this.#held.has(call) && !isInDoubt(call)) this.#write(call);
    else this.writer.track(call);
  }

  reading(): BillingReading {
    const { writer, diameter } = this;
    return {
      ...writer.stats,
      backlog: writer.backlog,
      creditSessions: diameter?.sessions.size ?? 0,
      peers: diameter?.peers.map(({ name, state }) => ({ name, isUp: state === 'open' })) ?? [],
      requests: diameter?.results,
    };
  }

  async close(): Promise<void> {
    this.writeAhead.close();
    await this.diameter?.close(FAREWELL_MS);
    for (const call of [...this.#held.keys()]) this.#write(call);
    await this.writer.close();
  }

  #write(call: OpenCall): void {
    this.#held.get(call)?.cancel();
    this.#held.delete(call);
    this.writer.write(call, wallTime(this.#clock));
  }

  #closeRemains(call: OpenCall): void {
    const { diameter } = this;
    const { credit, formerCredits = [], answeredAt, aliveAt = 0 } = call;
    this.remains.delete(call.id);
    const time = wallTime(this.#clock);
    const endedAt = (call.endedAt ??= Math.max(aliveAt, answeredAt ?? call.startedAt));
    call.ending ??= { cause: 'hostCrash', closedBy: 'recovery' };
    const reasons = { cause: TerminationCause.linkBroken, causeCode: CauseCode.internalError };
    for (const ledger of [...formerCredits, credit]) {
      if (!ledger?.isOpen) continue;
      closeBooks(ledger, Math.ceil((endedAt - (answeredAt ?? endedAt)) / 1000), reasons);
      if (diameter) terminateLeftOver(diameter, ledger, time, () => this.changed(call));
      else ledger.isOpen = false;
    }
    this.finish(call);
  }
}
