import { CannotStart, defineFeature, type FeatureContext } from 'slphost/features';
import type { CreditEvent } from 'slphost/rtclib';
import { determineCharging } from './determine-charging.ts';

const DEFAULT_REQUEST_SECONDS = 60;

const RESULTS = {
  granted: 'CreditAllocated',
  refused: 'CreditLimitReached',
  failed: 'OCSFailure',
  notRequired: undefined,
} as const;

/** Asks for credit before the callee rings. From then on the host renews it, and ends the call when there is none. */
export const onlineCharging = defineFeature({
  name: 'OnlineCharging',
  counters: ['CreditAllocated', 'CreditLimitReached', 'OCSFailure', 'Reauthorised'],
  uses: [determineCharging],
  // Beyond any time-out of the host's, with fail-over.
  timeoutMs: () => 600_000,

  resume: (context, record) => record?.listen((event) => follow(context, event)),
  run(context) {
    const { session, count } = context;
    if (session.DisableCharging === undefined || session.MonitorCallOnly) return undefined;
    if (!session.callRecord) throw new CannotStart('RecordCall has not run');
    const continueOnFailure = session.ContinueCallOnOCSFailure === true;
    const serviceSpecificInfo = session.DiameterServiceSpecificInfoConfigList?.flatMap((entry) => {
      const data = textOf(Reflect.get(session, entry.ServiceSpecificDataSessionStateFieldName));
      return data === undefined ? [] : { type: entry.ServiceSpecificTypeValue, data };
    });
    const request = {
      requestSeconds: session.RequestUnitsSeconds ?? DEFAULT_REQUEST_SECONDS,
      continueOnFailure,
      serviceSpecificInfo,
    };

    const reserved = session.callRecord.reserve(request, (event) => follow(context, event));
    return reserved.then((outcome) => {
      const result = RESULTS[outcome];
      if (result) count(result);
      if (!result || (result === 'OCSFailure' && continueOnFailure)) session.MonitorCallOnly = true;
      else session.CreditOutcome = result;
    });
  },
});

function follow(
  { session, call, count, raise }: FeatureContext<unknown, { MonitorCallOnly: boolean }, 'Reauthorised'>,
  event: CreditEvent,
): void {
  if (event === 'stopped') session.MonitorCallOnly = true;
  if (event === 'cutOff') call.end();
  if (event !== 'reauthorised') return;
  count('Reauthorised');
  raise('ChargingReauth');
}

/** Ends a call that has been given no credit. */
export const refuseUnchargedCall = defineFeature({
  name: 'RefuseUnchargedCall',
  run: ({ session, endSession }) => endSession(session.CreditOutcome === 'CreditLimitReached' ? 402 : 503),
});

function textOf(value: unknown): string | undefined {
  if (value === undefined || value === null) return undefined;
  return typeof value === 'string' ? value : JSON.stringify(value instanceof Map ? Object.fromEntries(value) : value);
}
