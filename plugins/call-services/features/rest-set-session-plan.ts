import { defineFeature, setting } from 'slphost/features';

/** Puts a plan into the selection key, and so chooses the scripts and profiles for the rest of the session. */
export const restSetSessionPlan = defineFeature({
  name: 'RestSetSessionPlan',
  settings: { PlanId: setting.text().or('rest_demo') },
  run({ session, settings }) {
    session.SentinelSelectionKey.planId = settings.PlanId;
  },
});
