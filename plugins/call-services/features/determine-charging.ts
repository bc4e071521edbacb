import { defineFeature, readTable, setting } from 'slphost/features';
import type { CallDetails, CallRecord, CallType } from 'slphost/rtclib';
import { determineCallType } from './determine-call-type.ts';

const identifier = setting.integer(0, 2 ** 32 - 1);

/** For all sessions, whatever their selection key. */
const serviceSpecificInfo = [
  ...readTable('service-specific-info.yaml', {
    ServiceSpecificTypeValue: setting.integer(1, 2 ** 32 - 1),
    ServiceSpecificDataSessionStateFieldName: setting.text(),
  }).values(),
];

export const hasServiceSpecificInfo = serviceSpecificInfo.length > 0;

/** The present values of the state fields that are named there. One that is not set is left out. */
export function serviceSpecificInfoOf(session: {
  DiameterServiceSpecificInfoConfigList: typeof serviceSpecificInfo | undefined;
}): CallDetails['serviceSpecificInfo'] {
  return session.DiameterServiceSpecificInfoConfigList?.flatMap((entry) => {
    const value: unknown = Reflect.get(session, entry.ServiceSpecificDataSessionStateFieldName);
    if (value === undefined || value === null) return [];
    const data =
      typeof value === 'string' ? value : JSON.stringify(value instanceof Map ? Object.fromEntries(value) : value);
    return { type: entry.ServiceSpecificTypeValue, data };
  });
}

const SUFFIXES = {
  MobileOriginating: 'MOC',
  MobileTerminating: 'MTC',
  MobileForwarded: 'MFC',
  NetworkInitiated: 'NIC',
} as const satisfies Record<CallType, string>;

/** Says how the session is charged and recorded. With no profile its fields stay unset, and it is neither. */
export const determineCharging = defineFeature({
  name: 'DetermineCharging',
  needsProfile: true,
  settings: {
    DisableCharging: setting.flag().or(false),
    InterimCdrsEnabled: setting.flag().or(false),
    SessionCdrsEnabled: setting.flag().or(true),
    ContinueCallOnOCSFailure: setting.flag().or(false),
    ServiceIdForMOC: identifier.or(1),
    ServiceIdForMTC: identifier.or(2),
    ServiceIdForMFC: identifier.or(3),
    ServiceIdForNIC: identifier.or(4),
    RatingGroupForMOC: identifier.or(undefined),
    RatingGroupForMTC: identifier.or(undefined),
    RatingGroupForMFC: identifier.or(undefined),
    RatingGroupForNIC: identifier.or(undefined),
    RoRequestUnitsSeconds: setting.integer(1, 86_400).or(undefined),
  },
  uses: [determineCallType],
  state: () => ({
    DisableCharging: undefined as boolean | undefined,
    InterimCdrsEnabled: undefined as boolean | undefined,
    SessionCdrsEnabled: undefined as boolean | undefined,
    ContinueCallOnOCSFailure: undefined as boolean | undefined,
    MonitorCallOnly: false,
    /** `MonitorCallOnly` is set for the present callee alone, as for a free number. The next callee needs credit again. */
    isWaived: false,
    ServiceIdentifier: undefined as number | undefined,
    RatingGroup: undefined as number | undefined,
    RequestUnitsSeconds: undefined as number | undefined,
    DiameterServiceSpecificInfoConfigList: undefined as typeof serviceSpecificInfo | undefined,
    /** The host's record of the call, once a feature has needed one. */
    callRecord: undefined as CallRecord | undefined,
  }),

  run({ session, settings }) {
    const { DisableCharging, InterimCdrsEnabled, SessionCdrsEnabled, ContinueCallOnOCSFailure } = settings;
    const suffix = SUFFIXES[session.CallType ?? 'MobileOriginating'];
    Object.assign(session, { DisableCharging, InterimCdrsEnabled, SessionCdrsEnabled, ContinueCallOnOCSFailure });
    session.ServiceIdentifier = settings[`ServiceIdFor${suffix}`];
    session.RatingGroup = settings[`RatingGroupFor${suffix}`];
    session.RequestUnitsSeconds = settings.RoRequestUnitsSeconds;
    session.DiameterServiceSpecificInfoConfigList = hasServiceSpecificInfo ? serviceSpecificInfo : undefined;
    if (DisableCharging) monitorOnly(session);
  },
});

/** Charges the session no further, whatever its profile says. Its CDRs are still written. */
export const doNotChargeSipSession = defineFeature({
  name: 'DoNotChargeSipSession',
  uses: [determineCharging],
  run: ({ session }) => monitorOnly(session),
});

function monitorOnly(session: {
  MonitorCallOnly: boolean;
  isWaived: boolean;
  callRecord: CallRecord | undefined;
}): void {
  session.MonitorCallOnly = true;
  session.isWaived = false;
  session.callRecord?.release();
}
