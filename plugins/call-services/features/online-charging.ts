import { CannotStart, defineFeature, type FeatureContext, type StateOf } from 'slphost/features';
import type { CallRecord, CreditEvent } from 'slphost/rtclib';
import { calleeOf, destinationOf } from '../callee.ts';
import { serviceSpecificInfoOf } from './determine-charging.ts';
import { recordCall, recordInputs, updateRecord } from './record-call.ts';

const DEFAULT_REQUEST_SECONDS = 60;
/** Beyond any time-out of the host's, with fail-over. */
const TIMEOUT_MS = 600_000;

const RESULTS = {
  granted: 'CreditAllocated',
  refused: 'CreditLimitReached',
  failed: 'OCSFailure',
  notRequired: undefined,
} as const;

const counters = ['CreditAllocated', 'CreditLimitReached', 'OCSFailure', 'Reauthorised'] as const;
const uses = [recordCall, ...recordInputs] as const;

const state = () => ({
  /** Whether a script has asked for credit. */
  isCharged: false,
});

type Context = FeatureContext<
  unknown,
  ReturnType<typeof state> & StateOf<(typeof uses)[number]>,
  (typeof counters)[number]
>;

/** The callee for whom each record has last asked for credit, and the question while it is open. */
const asked = new WeakMap<CallRecord, { callee: string; answer?: Promise<void> }>();

/** Asks for credit before each callee rings. From then on the host renews it, and ends the call when there is none. */
export const onlineCharging = defineFeature({
  name: 'OnlineCharging',
  counters,
  uses,
  state,
  timeoutMs: () => TIMEOUT_MS,
  resume: (context, record) => record?.listen((event) => follow(context, event)),
  run: charge,

  beforeRinging(context, leg) {
    const { session, call } = context;
    if (!session.isCharged || leg !== calleeOf(call, session.BPartyLegName)) return undefined;
    // A script that lets a refused call go on, as to a top-up line, has decided that it needs no credit.
    if (refusalCodeOf(session) !== undefined) return undefined;
    return askForCallee(context)?.then(() => {
      const refusal = refusalCodeOf(session);
      if (refusal !== undefined) call.end(refusal);
    });
  },
});

/** Sentinel's name for the same in a third-party call. */
export const sipThirdPartyCharging = defineFeature({
  name: 'SipThirdPartyCharging',
  counters,
  uses: [onlineCharging, ...uses],
  timeoutMs: () => TIMEOUT_MS,
  run: (context) => (updateRecord(context), charge(context)),
});

/** Ends a call that has been given no credit. */
export const refuseUnchargedCall = defineFeature({
  name: 'RefuseUnchargedCall',
  run: ({ session, endSession }) => endSession(refusalCodeOf(session) ?? 503),
});

function refusalCodeOf({ CreditOutcome: outcome }: { CreditOutcome: string }): number | undefined {
  return outcome === 'CreditLimitReached' ? 402 : outcome === 'OCSFailure' ? 503 : undefined;
}

function charge(context: Context): Promise<void> | undefined {
  const { session } = context;
  if (session.DisableCharging === undefined || session.MonitorCallOnly) return undefined;
  if (!session.callRecord) throw new CannotStart('RecordCall has not run');
  session.isCharged = true;
  return askForCallee(context);
}

/** Returns nothing if the present callee has been asked about already, or needs no credit. */
function askForCallee(context: Context): Promise<void> | undefined {
  const { session, call, count } = context;
  const { callRecord: record } = session;
  const leg = calleeOf(call, session.BPartyLegName);
  const callee = leg ? destinationOf(leg) : '';
  const earlier = record && asked.get(record);
  if (earlier?.answer) return earlier.answer;
  if (!record || earlier?.callee === callee || (session.MonitorCallOnly && !session.isWaived)) return undefined;

  const continueOnFailure = session.ContinueCallOnOCSFailure === true;
  const requestSeconds = session.RequestUnitsSeconds ?? DEFAULT_REQUEST_SECONDS;
  const request = { requestSeconds, continueOnFailure, serviceSpecificInfo: serviceSpecificInfoOf(session) };
  const reserved = earlier ? record.reserveAgain(request) : record.reserve(request, (event) => follow(context, event));
  const answer = reserved.then((outcome) => {
    const result = RESULTS[outcome];
    const isFree = !result || (result === 'OCSFailure' && continueOnFailure);
    asked.set(record, { callee });
    if (result) count(result);
    // A script has stopped the charging while the question was open.
    if (session.MonitorCallOnly && !session.isWaived) return;
    session.isWaived = session.MonitorCallOnly = isFree;
    if (!isFree) session.CreditOutcome = result;
  });
  asked.set(record, { callee, answer });
  return answer;
}

function follow({ session, call, count, raise }: Context, event: CreditEvent): void {
  if (event === 'stopped') session.isWaived = session.MonitorCallOnly = true;
  if (event === 'cutOff') call.end();
  if (event !== 'reauthorised') return;
  count('Reauthorised');
  raise('ChargingReauth');
}
