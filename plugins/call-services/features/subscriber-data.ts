import { defineFeature, readConf, setting } from 'slphost/features';
import { listFiles } from 'slphost/rtclib';
import { determineCallType } from './determine-call-type.ts';

const FILE = 'subscribers.yaml';

const entry = setting.section({ Active: setting.flag().or(true), SubscriptionId: setting.text().or(undefined) });
const subscribers = listFiles().includes(FILE) ? readConf(FILE, setting.byParty(entry)) : undefined;

/** Without the file, everybody is a subscriber. */
export const subscriberDataLookup = defineFeature({
  name: 'SubscriberDataLookup',
  counters: ['SubscriberNotFound'],
  uses: [determineCallType],
  state: () => ({ SubscriberIsValid: undefined as boolean | undefined }),

  run({ session, count }) {
    const found = subscribers?.get(session.Subscriber ?? '');
    if (subscribers && !found) count('SubscriberNotFound');
    session.SubscriberIsValid = !subscribers || found?.Active === true;
    if (found?.SubscriptionId !== undefined) session.SentinelSelectionKey.subscriptionId = found.SubscriptionId;
  },
});

export const subscriberValidity = defineFeature({
  name: 'SubscriberValidity',
  counters: ['InvalidSubscriber'],
  uses: [subscriberDataLookup],

  run({ session, count, endSession }) {
    if (session.SubscriberIsValid !== false) return;
    count('InvalidSubscriber');
    endSession(403);
  },
});
