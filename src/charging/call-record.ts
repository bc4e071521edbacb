import { randomUUID } from 'node:crypto';
import type {
  CallDetails,
  CreditEvent,
  CreditOutcome,
  CreditRequest,
} from '../../sandbox/contract/boundary/records.ts';
import { wallTime, type Clock, type Timer } from '../base/clock.ts';
import type { SnapshotSource } from '../base/snapshots.ts';
import type { Tenant } from '../tenants/tenant.ts';
import type { Billing } from './billing.ts';
import type { Ending, OpenCall } from './cdr/cdr.ts';
import { CreditSession, type CreditSnapshot } from './credit-session.ts';
import type { DiameterTap } from './diameter/tap.ts';
import type { DiameterClient } from './diameter/client.ts';
import { newLedger, terminateLeftOver, type Ledger, type Reasons } from './ledger.ts';
import { CauseCode, TerminationCause } from './requests.ts';

/** The plugin that a record is kept for. */
export interface RecordedPlugin {
  readonly context: { readonly clock: Clock; readonly billing: Billing };
  readonly tenant: Tenant;
  readonly name: string;
}

/** Whoever controls the record's call at the moment: an instance, or the host alone. */
export interface RecordListener {
  /** If this is absent, the record keeps the latest event for the next listener. */
  tell?(what: CreditOutcome | CreditEvent): void;
  /** Ends every leg of the call. */
  cutOff(): void;
}

/** The call whose snapshot has a record. */
type StoredCall = SnapshotSource & { changed(): void };

export interface RecordSnapshot {
  call: OpenCall;
  credit: CreditSnapshot | undefined;
}

/** Roughly what a record takes of the host's memory, counted against its tenant. */
const RECORD_BYTES = 1024;
const MAX_FORMER_CREDITS = 128;

/** The host's own account of one call: its times, its credit, and its CDRs. */
export class CallRecord {
  readonly #plugin: RecordedPlugin;
  readonly #tap: DiameterTap | undefined;
  #listener: RecordListener;
  /** The last event that no listener has been told. */
  #missed: CreditOutcome | CreditEvent | undefined;
  readonly #call: OpenCall;
  /**
   * The wall time at which the host's clock read 0. Times count from it, so setting the wall clock changes no duration.
   */
  readonly #origin: number;
  #credit: CreditSession | undefined;
  #interim: Timer | undefined;
  /** Why the host has ended the call, if it has. */
  #cause: string | undefined;
  /** The call whose snapshot has had this record. */
  #storedWith: StoredCall | undefined;
  #isRelinquished = false;

  /** `restored` is the call as an earlier run of the host has left it. */
  constructor(plugin: RecordedPlugin, listener: RecordListener, tap: DiameterTap | undefined, restored?: OpenCall) {
    const { context, tenant, name } = plugin;
    const startedAt = wallTime(context.clock);
    this.#plugin = plugin;
    this.#listener = listener;
    this.#tap = tap;
    tenant.quota.bytes += RECORD_BYTES;
    this.#origin = startedAt - context.clock.now();
    this.#call = restored ?? { id: randomUUID(), tenant: tenant.name, slp: name, details: {}, startedAt, written: 0 };
  }

  get isClosed(): boolean {
    return this.#call.ending !== undefined || this.#isRelinquished;
  }

  get #isOver(): boolean {
    return this.#call.endedAt !== undefined || this.#isRelinquished;
  }

  /** Replaces the listener, and gives the new one the last event that was missed. */
  listen(listener: RecordListener): void {
    const missed = this.#missed;
    this.#listener = listener;
    this.#missed = undefined;
    if (missed) this.#tell(missed);
  }

  /** Notes why the host is ending the call. The first such cause goes into the CDR, and overrides the plugin's. */
  setCause(cause: string): void {
    if (this.#call.endedAt === undefined) this.#cause ??= cause;
  }

  describe(details: CallDetails): void {
    const call = this.#call;
    const withoutCdrs = this.#plugin.tenant.settings.grants.cdrs ? {} : { sessionCdr: false, interimMs: null };
    if (this.isClosed) return;
    Object.assign(call.details, details, withoutCdrs);
    if (call.credit && details.serviceSpecificInfo)
      call.credit.subject.serviceSpecificInfo = details.serviceSpecificInfo;
    if (!this.#interim) this.#writeInterims();
    this.#changed();
  }

  reserve(request: CreditRequest): void {
    const { context, tenant } = this.#plugin;
    const { billing } = context;
    const { diameter } = billing;
    const call = this.#call;
    if (this.#credit) return;
    if (!diameter || !tenant.settings.grants.charging || this.#isOver) return this.#tell('notRequired');
    const { callType, subscriber, caller, callee, serviceIdentifier, ratingGroup, icid } = call.details;
    const ids = { sessionId: billing.newSessionId(diameter.config.originHost), recordId: call.id };
    const subject = { ...request, ...ids, callType, subscriber, caller, callee, serviceIdentifier, ratingGroup, icid };
    const credit = this.#openCredit(diameter, newLedger(subject));
    if (call.answeredAt !== undefined) credit.answered(context.clock.now());
    credit.start();
  }

  #openCredit(diameter: DiameterClient, ledger: Ledger): CreditSession {
    const { billing, clock } = this.#plugin.context;
    const call = this.#call;
    const formerFailures = failuresIn(call);
    const tell = (what: CreditOutcome | CreditEvent): void => {
      if (!call.ending && this.#credit === credit) this.#tell(what);
    };
    const credit: CreditSession = (this.#credit = new CreditSession(diameter, clock, ledger, {
      tap: this.#tap,
      decided: tell,
      reauthorised: () => tell('reauthorised'),
      stopped: () => tell('stopped'),
      causeCode: () => causeCodeOf(call, formerFailures),
      changed: () => this.#changed(),
      writeAhead: (send) => (this.#storedWith ? this.#whenStored(send) : billing.writeAhead.hold(send)),
      exhausted: (cause) => {
        if (this.#credit !== credit) return;
        this.#cause ??= cause;
        this.ended();
        tell('cutOff');
        this.#listener.cutOff();
      },
    }));
    call.credit = ledger;
    return credit;
  }

  /** Gives back the credit for an earlier callee, and asks for the present one. */
  reserveAgain(request: CreditRequest): void {
    const call = this.#call;
    const former = [...(call.formerCredits ?? []), call.credit ?? []].flat().filter(({ isOpen }) => isOpen);
    if (call.answeredAt !== undefined || former.length > MAX_FORMER_CREDITS) return this.#tell('failed');
    this.#credit?.close();
    this.#credit = undefined;
    call.formerCredits = former;
    this.reserve(request);
  }

  answered(): void {
    const call = this.#call;
    if (call.answeredAt !== undefined || this.#isOver) return;
    const now = this.#plugin.context.clock.now();
    call.answeredAt = this.#origin + now;
    this.#credit?.answered(now);
    this.#writeInterims();
    this.#changed();
  }

  release(): void {
    if (!this.#isRelinquished) this.#credit?.close();
  }

  /**
   * The parties talk no more, whether or not the plugin has noticed. A restored call that they have not confirmed may have
   * ended long ago, so its time ends when it was last known to be up.
   */
  ended(reasons?: Partial<Reasons>): void {
    const { aliveAt, answeredAt = 0 } = this.#call;
    const now = aliveAt === undefined ? this.#plugin.context.clock.now() : Math.max(aliveAt, answeredAt) - this.#origin;
    if (this.#isOver) return;
    if (aliveAt !== undefined) this.#cause ??= 'hostCrash';
    this.#call.endedAt = this.#origin + now;
    this.#interim?.cancel();
    this.#credit?.close(reasons, now);
    this.#changed();
  }

  close({ cause, closedBy }: Ending): void {
    if (this.isClosed) return;
    this.#plugin.tenant.quota.bytes -= RECORD_BYTES;
    this.ended({
      cause: closedBy === 'plugin' ? TerminationCause.logout : TerminationCause.administrative,
      causeCode: cause === 'pluginFailed' || cause === 'taskFailed' ? CauseCode.internalError : undefined,
    });
    this.#call.ending = { cause: this.#cause ?? cause, closedBy };
    this.#changed();
    this.#whenStored(() => this.#plugin.context.billing.finish(this.#call));
  }

  /** The callee has passed the call on, in a new call that has a record of its own. */
  passedOn(cause: 'transferred' | 'forwarded'): void {
    this.ended();
    this.close({ cause, closedBy: 'host' });
  }

  // Beyond this run of the host.

  /** Only a record whose parties are talking goes into a snapshot. The journal is enough to close any other. */
  snapshot(storedWith: StoredCall): RecordSnapshot | undefined {
    const { billing } = this.#plugin.context;
    const call = this.#call;
    if (this.#isOver || call.answeredAt === undefined) return undefined;
    this.#storedWith = storedWith;
    if (call.storedIn !== billing.snapshots.set)
      billing.changed(Object.assign(call, { storedIn: billing.snapshots.set }));
    return { call, credit: this.#credit?.snapshot(this.#origin) };
  }

  /** Call once after the constructor, for a restored call. */
  restore(credit: CreditSnapshot | undefined, storedWith: StoredCall): void {
    const { billing, clock } = this.#plugin.context;
    const { diameter } = billing;
    const call = this.#call;
    this.snapshot(storedWith);
    if (diameter && call.credit && credit) this.#openCredit(diameter, call.credit).restore(credit, this.#origin);
    else if (call.credit) call.credit.isOpen = false;
    for (const ledger of call.formerCredits ?? []) {
      if (!diameter) ledger.isOpen = false;
      else if (ledger.isOpen) terminateLeftOver(diameter, ledger, wallTime(clock), () => this.#changed());
    }
  }

  /** Both parties of a restored call are still in it. */
  confirm(): void {
    if (this.#isOver || this.#call.aliveAt === undefined) return;
    this.#call.aliveAt = undefined;
    this.#credit?.resume();
    this.#writeInterims();
    this.#changed();
  }

  /** A party of a restored call has left it before both had confirmed it. */
  endUnconfirmed(): void {
    if (this.#call.aliveAt !== undefined) this.ended();
  }

  /** Leaves the call to the host that restores it. If none does, the call ends now. */
  relinquish(): void {
    const { billing, clock } = this.#plugin.context;
    if (this.#isRelinquished) return;
    if (!this.isClosed) this.#plugin.tenant.quota.bytes -= RECORD_BYTES;
    this.#isRelinquished = true;
    this.#interim?.cancel();
    this.#credit?.relinquish();
    billing.keepRemains(this.#call, billing.snapshots.aliveAt ?? this.#origin + clock.now());
  }

  /** A host that restores the call must know of each request that has been sent for it, and must not restore it after its CDR. */
  #whenStored(action: () => void): void {
    if (!this.#storedWith) return action();
    void this.#plugin.context.billing.snapshots
      .commit(this.#storedWith)
      .then((isOurs) => (isOurs && !this.#isRelinquished ? action() : this.relinquish()));
  }

  #tell(what: CreditOutcome | CreditEvent): void {
    if (this.#listener.tell) this.#listener.tell(what);
    else this.#missed = what;
  }

  /** Writes an interim CDR now and at each interval, if the call is up and wants them. */
  #writeInterims(): void {
    const { details, answeredAt, endedAt, aliveAt } = this.#call;
    this.#interim = undefined;
    if (!details.interimMs || answeredAt === undefined || (endedAt ?? aliveAt) !== undefined) return;
    const { billing, clock } = this.#plugin.context;
    billing.writer.write(this.#call, this.#origin + clock.now());
    this.#storedWith?.changed();
    this.#interim = clock.after(details.interimMs, () => this.#writeInterims());
  }

  #changed(): void {
    if (this.#isRelinquished) return;
    this.#plugin.context.billing.changed(this.#call);
    this.#storedWith?.changed();
  }
}

/** For each leg, the status with which its INVITE has failed, if it has. */
const failuresIn = ({ details: { legs = [] } }: OpenCall): (number | undefined)[] =>
  legs.map(({ code = 0 }) => (code >= 300 && code < 700 ? code : undefined));

/**
 * A call that nobody has answered has the status of its last failure. That of a redirection is negative. The failures from
 * before the credit session began are those of other callees.
 */
function causeCodeOf(call: OpenCall, formerFailures: (number | undefined)[]): number {
  if (call.answeredAt !== undefined) return CauseCode.normalEnd;
  const status = failuresIn(call).findLast((code, leg) => code !== undefined && formerFailures[leg] === undefined);
  return status === undefined ? CauseCode.unsuccessfulSetup : status < 400 ? -status : status;
}
