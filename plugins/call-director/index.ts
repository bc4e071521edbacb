/** An example of a Call Notification server: a block list, number translation, and forwarding on busy. */
import { readConf, setting } from 'slphost/features';
import { serveRest } from 'slphost/rest';
import { createServer, type Action, type CallEventNotification } from './call-notification.ts';

const rules = readConf(
  'rules.yaml',
  setting.section({
    blocked: setting.list(setting.address()).or([]),
    announcement: setting.text().or(undefined),
    translate: setting.table(setting.address()).or(undefined),
    forwardOnBusy: setting.table(setting.address()).or(undefined),
  }),
);
const blocked = new Set<string>(rules.blocked);

function decide({
  eventDescription: { callEvent },
  callingParticipant,
  calledParticipant,
}: CallEventNotification): Action {
  if (callEvent === 'CalledNumber' && blocked.has(plain(callingParticipant)))
    return { actionToPerform: 'EndCall', announcementId: rules.announcement };
  const routes =
    callEvent === 'CalledNumber' ? rules.translate : callEvent === 'Busy' ? rules.forwardOnBusy : undefined;
  const routingAddress = routes?.get(plain(calledParticipant)) ?? routes?.get(asNumber(plain(calledParticipant)));
  return routingAddress ? { actionToPerform: 'Route', routingAddress } : { actionToPerform: 'Continue' };
}

const plain = (participant: string): string => participant.replace(/^sips?:|;.*/gis, '');

/** A phone dials a number as a user at its server. */
const asNumber = (user: string): string => user.replace(/^(\+?\d+)@.*/s, 'tel:$1');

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
