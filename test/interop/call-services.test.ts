/** The scenarios of `test/plugins`, with SIPp for every party. */
import { expect, test } from 'vitest';
import { CONTINUE, route } from '../shipped/call-services.ts';
import { CALLEE, CALLER, serveSip, steps } from '../support/sipp.ts';
import { call, webServer } from '../support/web.ts';

const { invite, hears, ackFailure, invited, answers, acked, refuses, hangsUp, reinvited, hungUpOn } = steps;

async function start(directions) {
  const notifications = [];
  const web = await webServer((request, response) => {
    const body = JSON.parse(request.body);
    notifications.push(body);
    if (body.notificationType === 'CallEvent') return response.writeHead(204).end();
    const direction = directions[body.eventDescription.callEvent] ?? CONTINUE;
    response.writeHead(200, { 'Content-Type': 'application/json' }).end(JSON.stringify(direction));
  });
  const profile = {
    RestSendCallNotification: { DestinationUrl: web.origin },
    SipPlayAnnouncement: { MrfUri: 'annc@localhost', Announcements: { 15: 'file:///15.wav' } },
  };
  const files = directions && { 'conf/call-services/profiles.yaml': JSON.stringify({ '::::': profile }) };
  const host = await serveSip({ shipped: ['call-services'], config: { egress: [web.origin] }, files });
  return { host, notifications };
}

const OTHER = route('tel:34600009901');
const TALK = 'Answer Disconnected Disconnected';
const REFUSED = [invite, hears(183, true), hears(403), ackFailure];
const forwarded = (event, code) => [
  { [event]: OTHER },
  'bob',
  CALLER,
  { bob: [invited(), refuses(code)], 34600009901: CALLEE },
  `CalledNumber ${event} ${TALK}`,
];

test.each([
  ['cn01001: no profile', undefined, 'bob', CALLER, { bob: CALLEE }, ''],
  ['cn01003: Continue', {}, 'bob', CALLER, { bob: CALLEE }, `CalledNumber ${TALK}`],
  [
    'cn01004: EndCall',
    { CalledNumber: { actionToPerform: 'EndCall' } },
    'bob',
    REFUSED,
    {},
    'CalledNumber Disconnected',
  ],
  ['cn01005: Route', { CalledNumber: OTHER }, 'bob', CALLER, { 34600009901: CALLEE }, `CalledNumber ${TALK}`],
  ['cn01006: forward on busy', ...forwarded('Busy', 486)],
  ['cn01007: forward on no answer', ...forwarded('NoAnswer', 408)],
  ['cn01008: forward on not reachable', ...forwarded('NotReachable', 404)],
  [
    'cn01009: number translation',
    { CalledNumber: OTHER },
    '100',
    CALLER,
    { 34600009901: CALLEE },
    `CalledNumber ${TALK}`,
  ],
  [
    'cn01010: EndCall with an announcement',
    { CalledNumber: { actionToPerform: 'EndCall', announcementId: '15' } },
    'bob',
    REFUSED.with(1, hears(183)),
    { annc: [invited('^INVITE sip:annc@[^ ]*;play=file:///15.wav'), answers, acked, hangsUp] },
    'CalledNumber Disconnected',
  ],
])('%s', async (_, directions, dialled, caller, callees, events) => {
  const { host, notifications } = await start(directions);
  const parties = await Promise.all(
    Object.entries(callees).map(([user, scenario]) => host.sipp.callee(user, scenario)),
  );
  parties.push(await host.sipp.caller(dialled, caller));
  await Promise.all(parties.map((party) => party.passed()));
  await host.untilTablesEmpty();
  expect(notifications.map(({ eventDescription }) => eventDescription.callEvent).join(' ')).toBe(events);
  if (directions)
    expect(notifications[0]).toMatchObject({
      callingParticipant: 'sip:alice@localhost',
      callingParticipantName: 'Alice A',
    });
});

test('the HTTP trigger joins two phones', async () => {
  const { host } = await start();
  const withAnswer =
    '<recv request="ACK"><action><ereg regexp="m=audio 4000" search_in="body" check_it="true" assign_to="uri"/></action></recv>';
  const a = await host.sipp.callee('+642200001', [invited(), answers, acked, reinvited, hungUpOn]);
  const b = await host.sipp.callee('642200002', [invited('Content-Length: 0'), answers, withAnswer, hangsUp], {
    transport: 'tcp',
  });
  expect((await call(host, 'GET /sentinel-sip?subscriber=447&cgpn=+642200001&cdpn=642200002')).body).toBe(
    'callIsBeingSetup',
  );
  await Promise.all([a.passed(), b.passed()]);
  await host.untilTablesEmpty();
});
