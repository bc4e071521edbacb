import { randomInt } from 'node:crypto';
import { join } from 'node:path';
import type { BillingReading } from '../../metrics/stats.ts';
import { wallTime, type Clock } from '../base/clock.ts';
import type { Log } from '../base/log/log.ts';
import type { LiveConfig } from '../config/schema.ts';
import { CDR_FOLDER, type OpenCall } from './cdr/cdr.ts';
import { readRemains } from './cdr/journal.ts';
import { CdrWriter } from './cdr/writer.ts';
import { DiameterClient } from './diameter/client.ts';
import { closeBooks, terminate } from './ledger.ts';
import { TerminationCause } from './requests.ts';

/** In real time, for the last credit sessions to be ended when the host stops. */
const FAREWELL_MS = 2000;

/** What all calls' records share: the charging server, if there is one, and the CDR files. */
export class Billing {
  readonly diameter: DiameterClient | undefined;
  readonly writer: CdrWriter;
  readonly #folder: string;
  readonly #clock: Clock;
  readonly #log: Log;
  readonly #epoch = `${Math.floor(Date.now() / 1000)};`;
  readonly #instance = randomInt(2 ** 32).toString(16);
  #lastSession = 0;

  constructor(dataFolder: string, config: LiveConfig, clock: Clock, log: Log) {
    const { diameter } = config.current;
    this.#folder = join(dataFolder, CDR_FOLDER);
    this.#clock = clock;
    this.#log = log;
    this.diameter = diameter && new DiameterClient(diameter, clock, log);
    this.writer = new CdrWriter(this.#folder, config, clock, log);
  }

  /** Closes the calls that a crash has left open, and connects. */
  async open(): Promise<void> {
    const { calls, aliveAt, tornBytes } = await readRemains(this.#folder);
    this.diameter?.open();
    if (tornBytes > 0) this.#log.warn(`cut ${tornBytes} bytes of a torn CDR off its file`);
    if (calls.length === 0) return;
    this.#log.warn(`closing the records of ${calls.length} calls that were open when the host last ended`);
    for (const call of calls) this.#closeRemains(call, aliveAt);
    await this.writer.flush();
  }

  /** RFC 6733 §8.8 */
  newSessionId(originHost: string): string {
    return `${originHost};${this.#epoch}${++this.#lastSession};${this.#instance}`;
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
    await this.diameter?.close(FAREWELL_MS);
    await this.writer.close();
  }

  #closeRemains(call: OpenCall, aliveAt: number): void {
    const { diameter } = this;
    const { credit, answeredAt } = call;
    const time = wallTime(this.#clock);
    const endedAt = (call.endedAt ??= Math.max(aliveAt, answeredAt ?? call.startedAt));
    call.ending ??= { cause: 'hostCrash', closedBy: 'recovery' };
    if (credit?.isOpen) {
      closeBooks(credit, Math.ceil((endedAt - (answeredAt ?? endedAt)) / 1000), TerminationCause.linkBroken);
      if (diameter) terminate(diameter, credit, { time, mayRepeat: true }, () => this.writer.track(call));
      else credit.isOpen = false;
    }
    if (call.details.sessionCdr && !call.isRecorded) this.writer.write(call, time);
    else this.writer.track(call);
  }
}
