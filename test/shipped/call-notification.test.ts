import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { PROJECT } from '../support/root.ts';
import { route, startServices } from './call-services.ts';
import { got } from './shipped.ts';

const CALLED = 'Direction CalledNumber';
const TALK = ['Event Answer', 'Direction Disconnected', 'Event Disconnected'];
const OTHER = 'tel:34600009901';

test('cn01001: with no profile it is a plain B2BUA', async () => {
  const scene = await startServices({ profile: null });
  const invite = scene.dial();
  await scene.answers(scene.bob, invite);
  await scene.hangsUp(scene.bob, invite);
  expect((await scene.alice.ask('call-services', '', { 'Request-URI': 'nobody@x' })).Code).toBe(480);
  await scene.over();
  expect(await scene.counters()).toEqual({});
  expect(await scene.counters('RecordTimestamps')).toEqual({ RequestTimestampSet: 2, ResponseTimestampSet: 2 });
});

test('cn01003: Continue', async () => {
  const scene = await startServices();
  const invite = scene.dial();
  await scene.answers(scene.bob, invite);
  await scene.hangsUp(scene.bob, invite);
  await scene.over(CALLED, ...TALK);
  expect(scene.notifications[0]).toEqual({
    notificationType: 'CallDirection',
    eventDescription: { callEvent: 'CalledNumber' },
    callingParticipant: 'sip:alice@x',
    callingParticipantName: 'Alice A',
    calledParticipant: 'bob@x',
  });
  expect(await scene.counters()).toEqual({ SendCallNotification: 4, CallDirectionContinue: 2 });
});

test('the calling participant is the first asserted identity, whatever its display name', async () => {
  const scene = await startServices({ directions: { CalledNumber: { actionToPerform: 'EndCall' } } });
  scene.dial({ 'P-Asserted-Identity': '"Doe, A" <sip:a@y>, <tel:+3460000>' });
  await scene.alice.next({ Code: 403 });
  await scene.over(CALLED, 'Event Disconnected');
  expect(scene.notifications[0].callingParticipant).toBe('sip:a@y');
});

test.each([undefined, 'not a number'])('cn01004: EndCall, with the announcement %s', async (announcementId) => {
  const scene = await startServices({ directions: { CalledNumber: { actionToPerform: 'EndCall', announcementId } } });
  scene.dial();
  await scene.alice.next({ Code: 403 });
  await scene.over(CALLED, 'Event Disconnected');
  expect(await scene.counters()).toEqual({ SendCallNotification: 2, CallDirectionEndCall: 1 });
});

test.each([
  ['cn01005: Route', 'bob@x'],
  ['cn01009: number translation', 'tel:100'],
])('%s', async (_, dialled) => {
  const scene = await startServices({ directions: { CalledNumber: route(OTHER) } });
  const invite = scene.dial({ 'Request-URI': dialled });
  expect(await scene.answers(scene.other, invite)).toMatchObject({ 'Request-URI': OTHER });
  await scene.hangsUp(scene.other, invite);
  await scene.over(CALLED, ...TALK);
  expect(scene.notifications.map(({ calledParticipant }) => calledParticipant)).toEqual([dialled, OTHER, OTHER, OTHER]);
  expect(await scene.counters()).toEqual({ SendCallNotification: 4, CallDirectionRoute: 1, CallDirectionContinue: 1 });
});

test.each([
  ['cn01006: forward on busy', 486, 'Busy'],
  ['cn01007: forward on no answer', 408, 'NoAnswer'],
  ['cn01007, with 480', 480, 'NoAnswer'],
  ['cn01007, with a phone that just rings', undefined, 'NoAnswer'],
  ['cn01008: forward on not reachable', 404, 'NotReachable'],
])('%s', async (_, code, event) => {
  const scene = await startServices({ directions: { [event]: route(OTHER) } });
  const invite = scene.dial();
  const first = await scene.bob.next({ Type: 'INVITE' });
  if (code) {
    scene.bob.answer(first, code);
  } else {
    await scene.host.advance(50_000);
    await scene.bob.next({ Type: 'CANCEL' });
  }
  await scene.bob.next({ Type: 'ACK' });
  await scene.answers(scene.other, invite);
  await scene.hangsUp(scene.other, invite);
  await scene.over(CALLED, `Direction ${event}`, ...TALK);
  expect(await scene.counters()).toEqual({ SendCallNotification: 5, CallDirectionRoute: 1, CallDirectionContinue: 2 });
  expect(await scene.counters('RecordTimestamps')).toEqual({ RequestTimestampSet: 3, ResponseTimestampSet: 3 });
});

const ANNOUNCE = { actionToPerform: 'EndCall', announcementId: '15' };

async function announcing(scene) {
  const leg = await scene.mrf.next({
    Type: 'INVITE',
    'Request-URI': 'annc@localhost;play=file:///15.wav',
    Body: 'offer',
  });
  scene.mrf.answer(leg, 200, { Body: 'prompt', 'Content-Type': 'sdp' });
  await scene.mrf.next({ Type: 'ACK' });
  await scene.alice.next({ Code: 183, Body: 'prompt', 'Content-Type': 'sdp' });
  return leg;
}

test('cn01010: EndCall with an announcement', async () => {
  const scene = await startServices({ directions: { CalledNumber: ANNOUNCE } });
  scene.dial();
  const leg = await announcing(scene);
  expect([await got(scene.host, scene.alice), scene.notifications.length]).toEqual([[], 1]);
  scene.mrf.follow(leg, 'BYE', 1);
  await Promise.all([scene.mrf.next({ Code: 200 }), scene.alice.next({ Code: 403 })]);
  await scene.over(CALLED, 'Event Disconnected');
  expect(await scene.counters()).toEqual({ SendCallNotification: 2, CallDirectionEndCall: 1 });
  expect(await scene.counters('SipPlayAnnouncement')).toEqual({ AnnouncementPlayed: 1 });
});

test('a caller who cancels during an announcement, and an MRF that never hangs up', async () => {
  const scene = await startServices({ directions: { CalledNumber: ANNOUNCE } });
  const invite = scene.dial();
  await announcing(scene);
  scene.alice.follow(invite, 'CANCEL', 2);
  expect([await got(scene.host, scene.alice), await got(scene.host, scene.mrf)]).toEqual([[200, 487], ['BYE']]);
  await scene.over(CALLED, 'Event Disconnected');
  scene.dial();
  await announcing(scene);
  await scene.host.advance(50_000);
  expect([await got(scene.host, scene.alice), await got(scene.host, scene.mrf)]).toEqual([[403], ['BYE']]);
  expect(await scene.counters('SipPlayAnnouncement')).toEqual({ TimedOut: 1 });
});

test('an announcement that cannot be played still ends the call', async () => {
  const scene = await startServices({ directions: { Busy: ANNOUNCE } });
  scene.dial();
  scene.bob.answer(await scene.bob.next(), 486);
  scene.mrf.answer(await scene.mrf.next(), 404);
  await Promise.all([
    scene.alice.next({ Code: 403 }),
    scene.bob.next({ Type: 'ACK' }),
    scene.mrf.next({ Type: 'ACK' }),
  ]);
  await scene.over(CALLED, 'Direction Busy', 'Event Disconnected');
  expect(await scene.counters('SipPlayAnnouncement')).toEqual({ AnnouncementFailed: 1, IssuedWarning: 1 });
});

test.each([
  ['Continue', undefined],
  ['Route', route('sip:34600009901@localhost')],
  ['an announcement', ANNOUNCE],
])('when the callee hangs up: %s', async (what, direction) => {
  const directions = { Disconnected: direction };
  const scene = await startServices({ directions });
  const { alice, bob } = scene;
  const invite = scene.dial();
  bob.follow(await scene.answers(bob, invite), 'BYE', 1);
  await bob.next({ Code: 200 });
  if (direction) {
    const next = what === 'Route' ? scene.other : scene.mrf;
    const leg = await next.next({ Type: 'INVITE', Body: undefined });
    next.answer(leg, 200, { Body: 'new offer' });
    alice.answer(await alice.next({ Type: 'INVITE', Body: 'new offer' }), 200, { Body: 'new answer' });
    await Promise.all([alice.next({ Type: 'ACK' }), next.next({ Type: 'ACK', Body: 'new answer' })]);
    delete directions.Disconnected;
    next.follow(leg, 'BYE', 1);
    await next.next({ Code: 200 });
  }
  await alice.next({ Type: 'BYE' });
  await scene.over(CALLED, ...(what === 'Route' ? TALK.slice(0, 2) : []), ...TALK);
});

const text = (status, body) => (response) => response.writeHead(status).end(body);

test.each([
  ['500', text(500), 'NotificationFailed'],
  ['a broken connection', (response) => response.destroy(), 'NotificationFailed'],
  ['nonsense', text(200, '<html>'), 'NotificationInvalidResponse'],
  ['an unknown action', { actionToPerform: 'Dance' }, 'NotificationInvalidResponse'],
  ['no action', {}, 'CallDirectionResponseWithNoActionToTake'],
  ['no body', text(200), 'CallDirectionResponseWithNoActionToTake'],
  ['no address', route(undefined), 'CallDirectionNoRoutingAddress'],
  ['an address that is not SIP', route('mailto:a@b.test'), 'CallDirectionNonSipRoutingAddress'],
])('%s from the server is counted, and the call goes on', async (_, CalledNumber, counter) => {
  const scene = await startServices({ directions: { CalledNumber } });
  await scene.answers(scene.bob, scene.dial());
  expect(await scene.counters()).toEqual({ SendCallNotification: 2, IssuedWarning: 1, [counter]: 1 });
});

test.each(['Continue', 'EndCall'])('a slow server, with OnFailure: %s', async (OnFailure) => {
  const scene = await startServices({
    directions: { CalledNumber() {} },
    profile: { RestSendCallNotification: { OnFailure } },
  });
  scene.dial();
  await expect.poll(() => scene.notifications.length).toBe(1);
  await scene.host.advance(2000);
  expect([await got(scene.host, scene.alice), await got(scene.host, scene.bob)]).toEqual(
    OnFailure === 'Continue' ? [[], ['INVITE']] : [[503], []],
  );
  expect(await scene.counters()).toMatchObject({ NotificationTimedOut: 1 });
});

test("a slow server holds up neither the answer, nor the caller's BYE or CANCEL", async () => {
  const held = [];
  const directions = { event: (response) => held.push(response) };
  const scene = await startServices({ directions });
  const invite = scene.dial();
  await scene.answers(scene.bob, invite);
  await scene.hangsUp(scene.bob, invite);
  await expect.poll(() => held.length).toBe(1);
  delete directions.event;
  held.pop().end();
  await scene.over(CALLED, ...TALK);

  directions.CalledNumber = (response) => held.push(response);
  const second = scene.dial();
  await expect.poll(() => held.length).toBe(1);
  scene.alice.follow(second, 'CANCEL', 2);
  expect(await got(scene.host, scene.alice)).toEqual([200, 487]);
  held.pop().end(JSON.stringify(route(OTHER)));
  await scene.over(CALLED, ...TALK, CALLED);
});

test('a server that routes in a circle is stopped, and EventsOnly only tells it', async () => {
  const profile = { RestSendCallNotification: { MaxRoutes: 2, EventsOnly: ['CalledNumber'] } };
  const scene = await startServices({ directions: { NoAnswer: route('nobody@x') }, profile });
  scene.dial({ 'Request-URI': 'nobody@x' });
  await scene.alice.next({ Code: 480 });
  await scene.over('Event CalledNumber', ...Array(3).fill('Direction NoAnswer'));
  expect(await scene.counters()).toMatchObject({ CallDirectionRoute: 2, CallDirectionTooManyRoutes: 1 });
});

test('one command shows the demonstration, with call-director as the server', async () => {
  const { stdout, stderr } = await promisify(execFile)(process.execPath, ['scripts/demo-services.js'], {
    cwd: PROJECT,
  });
  expect(stderr).toBe('');
  expect(stdout).toMatch(
    /tel:100: Route.*bob@localhost answers.*Busy for bob@localhost: Route.*carol@localhost answers/s,
  );
  expect(stdout).toMatch(/EndCall.*signalling only.*gets 183.*gets 403.*callIsBeingSetup.*carol@localhost answers/s);
});

test('a route that fails after a hang-up can be routed again, and the end is told', async () => {
  const directions = { Disconnected: route('tel:34600009901'), Busy: route('sip:annc@localhost') };
  const { host, alice, bob, other, mrf, dial, answers, over } = await startServices({ directions });
  bob.follow(await answers(bob, dial()), 'BYE', 1);
  other.answer(await other.next({ Type: 'INVITE' }), 486);
  const last = await mrf.next({ Type: 'INVITE' });
  expect(await got(host, alice)).toEqual([]);
  mrf.answer(last, 500);
  await Promise.all([alice.next({ Type: 'BYE' }), bob.next({ Code: 200 }), other.next(), mrf.next()]);
  await over(
    'Direction CalledNumber',
    'Event Answer',
    'Direction Disconnected',
    'Direction Busy',
    'Event Disconnected',
  );
});

test('after an announcement in mid-call, the parties are together again', async () => {
  const { host, alice, bob, mrf, dial, answers } = await startServices({
    files: {
      'plugins/call-services/features/queue.ts': `import { defineFeature } from 'slphost/features';
        export const queue = defineFeature({ name: 'Queue', run: ({ session, trigger }) =>
          void (trigger.message.type === 'INFO' && session.EarlyMediaAnnouncementInfoQueue.push({ announcementId: 15 })) });`,
      'plugins/call-services/index.ts': `import { createService } from 'slphost/features';
        import { queue } from './features/queue.ts';
        import { sipPlayAnnouncement } from './features/sip-play-announcement.ts';
        export const { getInstance } = createService([queue, sipPlayAnnouncement]);`,
      'conf/call-services/system.featurescript':
        'SipMidSession_PartyRequest:::\nfeaturescript Play { run Queue run SipPlayAnnouncement }',
      'conf/call-services/profiles.yaml':
        "'::::': { SipPlayAnnouncement: { MrfUri: annc@localhost, Announcements: { 15: 'file:///15.wav' } } }",
    },
  });
  const invite = dial();
  const leg = await answers(bob, invite);
  alice.follow(invite, 'INFO', 3);
  const playing = await mrf.next({ Type: 'INVITE' });
  mrf.answer(playing, 200, { Body: 'prompt' });
  alice.answer(await alice.next({ Body: 'prompt' }), 200, { Body: 'listening' });
  await Promise.all([alice.next({ Type: 'ACK' }), mrf.next({ Type: 'ACK' })]);
  mrf.follow(playing, 'BYE', 1);
  bob.answer(await bob.next({ Type: 'INVITE', Body: undefined }), 200, { Body: 'again' });
  alice.answer(await alice.next({ Body: 'again' }), 200, { Body: 'back' });
  await bob.next({ Type: 'ACK', Body: 'back' });
  bob.follow(leg, 'BYE', 1);
  expect((await got(host, alice)).at(-1)).toBe('BYE');
});
