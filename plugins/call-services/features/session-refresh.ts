import type { Leg } from 'slphost/calls';
import { CannotStart, defineFeature, isSelectionKey, setting } from 'slphost/features';

const DAY = 86_400;

/** Asks each leg that has been quiet for too long whether it is still there, and ends the call if one is not. */
export const sessionRefresh = defineFeature({
  name: 'SessionRefresh',
  needsProfile: true,
  settings: {
    TimerInterval: setting.number(0.1, DAY).or(30),
    RefreshPeriod: setting.number(0, DAY).or(570),
    RefreshWithUpdateIfAllowed: setting.flag().or(false),
  },
  /** `mode "now"` refreshes every leg at once, as a re-authorisation does. */
  parameters: { mode: ['now'] },
  counters: ['InputParameterErrors', 'RefreshSent', 'RefreshFailed'],
  state: () => ({ isRefreshTimerSet: false, refreshing: new Set<Leg>() }),

  run({ session, call, settings, trigger, point, parameters, after, count }) {
    if (!isSelectionKey(session.SentinelSelectionKey)) {
      count('InputParameterErrors');
      throw new CannotStart('the session has no selection key');
    }
    if (call.isOver || !(session.CallEstablished || trigger.message?.type === 'ACK')) return;
    if (trigger.isTimer || !session.isRefreshTimerSet) after(settings.TimerInterval * 1000);
    session.isRefreshTimerSet = true;

    const isDemanded = !trigger.isTimer && (parameters.mode === 'now' || point.endsWith('_ChargingReauth'));
    const isDue = (leg: Leg): boolean =>
      isDemanded || (trigger.isTimer === true && Date.now() - leg.lastActivity >= settings.RefreshPeriod * 1000);

    // Not awaited: the call's messages must go on flowing meanwhile.
    async function refresh(leg: Leg): Promise<void> {
      session.refreshing.add(leg);
      count('RefreshSent');
      const isThere = await leg.refresh({ withUpdate: settings.RefreshWithUpdateIfAllowed });
      session.refreshing.delete(leg);
      if (isThere || leg.state === 'ended') return;
      count('RefreshFailed');
      call.end();
    }
    for (const leg of call.legs)
      if (leg.state === 'established' && !session.refreshing.has(leg) && isDue(leg)) void refresh(leg);
  },
});
