/** An example of a Call Notification server: a block list, number translation, and forwarding on busy. */
import { readConf, setting } from 'slphost/features';
import { serveRest } from 'slphost/rest';
import { normaliseAddress } from 'slphost/rtclib';
import { createServer, type Action, type CallEventNotification } from './call-notification.ts';

const rules = readConf(
  'rules.yaml',
  setting.section({
    blocked: setting.parties().or(undefined),
    announcement: setting.text().or(undefined),
    translate: setting.byParty(setting.address()).or(undefined),
    forwardOnBusy: setting.byParty(setting.address()).or(undefined),
  }),
);

function decide({
  eventDescription: { callEvent },
  callingParticipant,
  calledParticipant,
}: CallEventNotification): Action {
  if (callEvent === 'CalledNumber' && rules.blocked?.has(callingParticipant))
    return { actionToPerform: 'EndCall', announcementId: rules.announcement };
  const routes =
    callEvent === 'CalledNumber' ? rules.translate : callEvent === 'Busy' ? rules.forwardOnBusy : undefined;
  const routingAddress = routes?.get(calledParticipant) ?? routes?.get(extensionOf(calledParticipant));
  return routingAddress ? { actionToPerform: 'Route', routingAddress } : { actionToPerform: 'Continue' };
}

/** A rule for a number that names no domain holds in each of the tenant's domains. */
const extensionOf = (address: string): string => /^[\d*#]+$/.exec(normaliseAddress(address)?.user ?? '')?.[0] ?? '';

export const apiInstance = serveRest(
  createServer({
    callDirectionNotification({ body }, { task }) {
      const action = decide(body);
      task.logInfo('%s for %s: %s', body.eventDescription.callEvent, body.calledParticipant, action.actionToPerform);
      return { status: 200, body: action };
    },
    callEventNotification({ body }, { task }) {
      task.logInfo('%s for %s', body.eventDescription.callEvent, body.calledParticipant);
      return { status: 204 };
    },
  }),
);
