import { describe, expect, test } from 'vitest';
import { keys, mediaOf, replacesOf, startDesks } from '../calls/desk.ts';
import { CONTINUE, route } from '../shipped/call-services.ts';
import { brief, diameterConfig, grant, imsOf, result, startOcs } from '../support/ocs.ts';
import { Phone } from '../support/phone.ts';
import { webServer } from '../support/web.ts';
import { PROFILES, profiles, untilCdrs } from './scene.ts';

const { connect, refer, hears, picksUp, turnsTo, hangsUp, isHungUpOn } = keys;
const [BOB, CAROL] = ['sip:bob@localhost', 'sip:carol@localhost'];

/** Phones and a carrier on `call-services`, with a charging server and a notification server. */
async function start({ directions = {}, profile, files } = {}) {
  const [ocs, carrier] = [await startOcs(), await Phone.open('+4420@core.test')];
  const asked = [];
  const web = await webServer(({ body }, response) => {
    const { notificationType, eventDescription, ...parties } = JSON.parse(body);
    if (notificationType === 'CallEvent') return response.writeHead(204).end();
    asked.push(parties);
    const action = [directions[eventDescription.callEvent]].flat()[0] ?? CONTINUE;
    directions[eventDescription.callEvent]?.shift?.();
    response.writeHead(200, { 'Content-Type': 'application/json' }).end(JSON.stringify(action));
  });
  const features = {
    RestSendCallNotification: { DestinationUrl: web.origin },
    SipPlayAnnouncement: { MrfUri: 'carol@localhost', Announcements: { 15: 'file:///15.wav' } },
    ...profile,
  };
  const scene = await startDesks({
    shipped: ['call-services'],
    files: { [PROFILES]: profiles({}, features), ...files },
    config: { defaultSlp: 'call-services', egress: [web.origin], diameter: diameterConfig([ocs]) },
    sip: {
      trunks: { core: { address: carrier.place, domains: ['core.test'], hairpin: true } },
      dialPlan: [{ prefix: '+', trunk: 'core' }],
    },
  });
  const { host } = scene;
  await host.untilMetric('diameter_peer_up', {}, 1);
  return {
    ...scene,
    ocs,
    asked,
    carrier: scene.join(carrier),

    /** Each credit session in short: who pays, for whom, and its requests. */
    async sessions() {
      await host.settle();
      await ocs.sync();
      return [...Map.groupBy(ocs.requests, ({ avps }) => avps['Session-Id']).values()].map((requests) => {
        const payer = [requests[0].avps['Subscription-Id']].flat()[0]['Subscription-Id-Data'];
        const called = new Set(requests.map((request) => imsOf(request)['Called-Party-Address']));
        return `${payer} > ${[...called].join()}: ${requests.map(brief).join(', ')}`.replace(/sip:|@localhost/g, '');
      });
    },

    async cdrs(count) {
      const all = await untilCdrs(host, count);
      return all.map((each) =>
        `${each.subscriber} > ${each.callee}: ${each.durationSeconds} ${each.cause}`.replace(/@localhost/g, ''),
      );
    },
  };
}

describe('the number that is rated, and that the notification server is asked about,', () => {
  const HOST = '<sip:localhost;lr>';

  test.each([
    ['is not To', { To: '<sip:reception@localhost>' }, 'tel:+1900', /^sip:\+1900@/],
    ['is not a proxy’s token', { Route: `${HOST}\n<sip:token@core.test;lr>` }, 'tel:+1900', /^tel:\+1900/],
    ['is the party of a strict route', { Route: `${HOST}\n<sip:+1901@core.test>` }, 'tel:+1901', /^sip:\+1901@/],
    [
      'is the number that a route has dialled',
      { Route: `${HOST}\n<sip:+1902@localhost>` },
      'tel:+1902',
      /^sip:\+1902@/,
    ],
  ])('%s', async (_, headers, rated, uri) => {
    const { alice, carrier, ocs, asked } = await start();
    alice.start('INVITE', 'tel:+1900', headers);
    await carrier.next({ uri });
    expect([imsOf(ocs.requests[0])['Called-Party-Address'], asked[0].calledParticipant]).toEqual([rated, rated]);
  });

  test.each([
    ['sip:bob;x=1@localhost', 'bob', BOB, BOB],
    ['sip:bob@localhost:9', 'bob', BOB, BOB],
    ['sip:0900-123456@core.test', 'carrier', 'tel:0900123456', 'sip:0900123456@core.test'],
    ['tel:900;phone%2Dcontext=+1', 'carrier', 'tel:+1900', 'tel:+1900'],
  ])('has one spelling, though %s is dialled', async (uri, callee, rated, shown) => {
    const { alice, ocs, asked, [callee]: phone } = await start();
    alice.start('INVITE', uri);
    await phone.next({ method: 'INVITE' });
    expect([imsOf(ocs.requests[0])['Called-Party-Address'], asked[0].calledParticipant]).toEqual([rated, shown]);
  });

  test.each(['sip:bob:x@localhost', 'sip:bob%3Ax@localhost'])('cannot be hidden by the password in %s', async (uri) => {
    const { alice, bob, got } = await start();
    expect([(await alice.ask('INVITE', uri)).code, await got(bob)]).toEqual([480, []]);
  });

  test.each(['+1900@localhost', 'bob@localhost'])('cannot be got round by a loose route to %s', async (party) => {
    const { alice, bob, carrier, got } = await start();
    expect(await alice.ask('INVITE', CAROL, { Route: `${HOST}\n<sip:${party};lr>` })).toMatchObject({ code: 480 });
    expect([await got(carrier), await got(bob)]).toEqual([[], []]);
  });
});

test('the caller is the asserted identity, a number goes as a number, and the CDR has the identifiers', async () => {
  const { host, ocs, asked, carrier, registered } = await start({
    profile: { DetermineCallType: { TrustedPeers: ['trunk:core'] } },
  });
  const callee = await registered('201@localhost');
  const invite = carrier.start('INVITE', 'sip:201@localhost', {
    'P-Asserted-Identity': '"A" <sip:+44-77@core.test;user=phone>',
    'P-Charging-Vector': 'orig-ioi=a; icid-value="4711 x"',
  });
  const leg = await callee.next();
  callee.answer(leg, 603);
  const [cdr] = await untilCdrs(host, 1);
  expect(imsOf(ocs.requests[0])).toMatchObject({
    'Calling-Party-Address': 'tel:+4477',
    'Called-Party-Address': 'sip:201@localhost',
    'IMS-Charging-Identifier': '4711 x',
    'User-Session-Id': cdr.id,
  });
  expect(ocs.requests[0].avps['Subscription-Id'][0]).toEqual({
    'Subscription-Id-Type': 0,
    'Subscription-Id-Data': '4477',
  });
  expect(asked).toMatchObject([{ callingParticipant: 'tel:+4477', calledParticipant: 'sip:201@localhost' }]);
  expect([cdr.icid, ...cdr.legs.map(({ callId }) => callId)]).toEqual(['4711 x', invite['Call-ID'], leg['Call-ID']]);
});

test.each([
  ['P-Asserted-Identity', '<sip:+4477;cpc=ordinary@core.test;user=phone>', 'sip:+4477@core.test'],
  ['P-Asserted-Identity', '<tel:077;phone-context=+44>', 'tel:+4477'],
  ['P-Asserted-Identity', '<tel:+4477>\n<sip:other@core.test>', 'tel:+4477'],
  ['P-Served-User', '<tel:77;phone-context=+44>;sescase=orig', 'tel:+4477'],
  ['Diversion', '<sip:+4477;npdi@core.test>;reason=user-busy', 'sip:+4477@core.test'],
])('the subscriber is the number in %s: %s', async (header, value, subscriber) => {
  const { host, ocs, bob, carrier } = await start({ profile: { DetermineCallType: { TrustedPeers: ['trunk:core'] } } });
  carrier.start('INVITE', BOB, { [header]: value });
  bob.answer(await bob.next(), 603);
  const [cdr] = await untilCdrs(host, 1);
  const ids = [ocs.requests[0].avps['Subscription-Id']].flat().map((id) => id['Subscription-Id-Data']);
  expect(ids).toEqual(subscriber.startsWith('tel:') ? ['4477'] : ['4477', subscriber]);
  expect(cdr.subscriber.replace('sip:', '')).toBe(subscriber.replace('sip:', ''));
});

describe('a call that is routed on', () => {
  async function busy({ alice, bob }) {
    alice.start('INVITE', BOB, { body: mediaOf('alice') });
    bob.answer(await bob.next(), 486);
  }

  test('before the answer has new credit, and one CDR that names who talked', async () => {
    const scene = await start({ directions: { Busy: route(CAROL) } });
    const { host, alice, carol, sessions, cdrs } = scene;
    await busy(scene);
    carol.answer(await carol.next(), 200, { body: mediaOf('carol') });
    const a = await alice.next({ code: 200 });
    alice.follow(a, 'ACK');
    await carol.next({ method: 'ACK' });
    await host.advance(7000);
    await hangsUp(alice, a, carol);
    expect(await sessions()).toEqual(['alice > bob: I0, T1 0', 'alice > carol: I0, T1 7']);
    expect(await cdrs(1)).toEqual(['alice > sip:carol: 7 callerHungUp']);
  });

  test('does not ring a number for which there is no credit, even after a free one', async () => {
    const scene = await start({ directions: { Busy: route('tel:+1900') } });
    const { ocs, alice, carrier, got, sessions, cdrs } = scene;
    ocs.answers = [result(4011), result(4012)];
    await busy(scene);
    await alice.next({ code: 402 });
    expect([await got(carrier), await sessions()]).toEqual([[], ['alice > bob: I0', 'alice > tel:+1900: I0']]);
    expect(await cdrs(1)).toEqual(['alice > tel:+1900: 0 noCredit']);
  });

  test('needs credit for the new callee, though it went on without any after a failure of the server', async () => {
    const profile = { DetermineCharging: { ContinueCallOnOCSFailure: true } };
    const scene = await start({ directions: { Busy: route('tel:+1900') }, profile });
    scene.ocs.answers = [result(5012), result(4012)];
    await busy(scene);
    await scene.alice.next({ code: 402 });
    expect(await scene.got(scene.carrier)).toEqual([]);
  });

  test('is not refused if a script stops the charging while the server is being asked', async () => {
    const script = `SipAccess_PartyResponse::: featurescript Free { run RestSendCallNotification run DoNotChargeSipSession }`;
    const files = { 'conf/call-services/free.featurescript': script };
    const scene = await start({ directions: { Busy: route(CAROL) }, files });
    scene.ocs.answers = [grant(30), result(4012)];
    await busy(scene);
    await scene.carol.next({ method: 'INVITE' });
  });

  test('gives the new credit back, with the caller’s own cause, if the caller cancels before it is granted', async () => {
    const { host, ocs, alice, bob, carol, got, sessions, cdrs } = await start({ directions: { Busy: route(CAROL) } });
    ocs.answers = [grant(30), null];
    const invite = alice.start('INVITE', BOB, { body: mediaOf('alice') });
    bob.answer(await bob.next(), 486);
    await expect.poll(() => ocs.briefs).toEqual(['I0', 'T1 0', 'I0']);
    alice.related(invite, 'CANCEL');
    expect(await cdrs(1)).toEqual(['alice > sip:carol: 0 cancelled']);
    ocs.answer(ocs.requests[2], grant(30));
    expect(await sessions()).toEqual(['alice > bob: I0, T1 0', 'alice > carol: I0, T1 0']);
    expect(ocs.requests.flatMap((request) => imsOf(request)['Cause-Code'] ?? [])).toEqual([486, 487]);
    expect([await got(carol), await host.metric('credit_sessions')]).toEqual([[], 0]);
  });

  test('after the callee has hung up has a second record, and the ringing between is free', async () => {
    const { host, alice, bob, carol, sessions, cdrs } = await start({ directions: { Disconnected: [route(CAROL)] } });
    const { a, b } = await connect(alice, bob);
    await host.advance(4000);
    await hangsUp(bob, b);
    const ringing = await carol.next({ 'P-Asserted-Identity': /alice/ });
    carol.answer(ringing, 180);
    await host.advance(9000);
    carol.answer(ringing, 200, { body: mediaOf('carol') });
    await Promise.all([turnsTo(alice, 'carol'), carol.next({ method: 'ACK' })]);
    await host.advance(6000);
    await hangsUp(alice, a, carol);
    expect(await sessions()).toEqual(['alice > bob: I0, T1 4', 'alice > carol: I0, T1 6']);
    expect(await cdrs(2)).toEqual(['alice > bob: 4 calleeHungUp', 'alice > sip:carol: 6 callerHungUp']);
  });
});

test('an announcement after the callee has hung up is free', async () => {
  const directions = { Disconnected: { actionToPerform: 'EndCall', announcementId: 15 } };
  const { host, alice, bob, carol, sessions, cdrs } = await start({ directions });
  const { b } = await connect(alice, bob);
  await host.advance(2000);
  await hangsUp(bob, b);
  const played = await carol.next({ uri: /play=/ });
  carol.answer(played, 200, { body: mediaOf('carol') });
  await Promise.all([turnsTo(alice, 'carol'), carol.next({ method: 'ACK' })]);
  await host.advance(8000);
  await hangsUp(carol, played, alice);
  expect([await sessions(), await cdrs(1)]).toEqual([['alice > bob: I0, T1 2'], ['alice > bob: 2 calleeHungUp']]);
});

test.each([99, {}, 'nine', '1e400'])('an EndCall with the announcement %j ends the call', async (announcementId) => {
  const { alice, bob, got } = await start({
    directions: { CalledNumber: { actionToPerform: 'EndCall', announcementId } },
  });
  expect([(await alice.ask('INVITE', BOB)).code, await got(bob)]).toEqual([403, []]);
});

describe('a number is charged for as long as its party is in the call', () => {
  test.each([
    ['callee', ['alice > bob: I0, T1 3', 'bob > carol: I0, T1 5'], 'alice > bob: 3 transferred'],
    ['caller', ['bob > alice: I0, T1 8', 'bob > carol: I0, T1 5'], 'bob > alice: 8 calleeHungUp'],
  ])('after a blind transfer by the %s', async (role, charged, cdr) => {
    const { host, alice, bob, carol, sessions, cdrs } = await start();
    const { a, b } = await (role === 'callee' ? connect(alice, bob) : connect(bob, alice));
    const [alices, bobs] = role === 'callee' ? [a, b] : [b, a];
    await host.advance(3000);
    await refer(bob, bobs, CAROL);
    await picksUp(carol);
    await Promise.all([turnsTo(alice, 'carol'), hears(bob, 200)]);
    await hangsUp(bob, bobs);
    await host.advance(5000);
    await hangsUp(alice, alices, carol);
    expect(await sessions()).toEqual(charged);
    expect(await cdrs(2)).toContain(cdr);
  });

  test.each([
    ['bob', ['alice > bob: I0, T1 3', 'bob > carol: I0, T1 8']],
    ['carol', ['alice > bob: I0, T1 8', 'carol > bob: I0, T1 8']],
  ])('and somebody still pays after an attended transfer whose second call %s has placed', async (who, charged) => {
    const { host, alice, bob, carol, sessions } = await start();
    const { a, b } = await connect(alice, bob);
    const second = who === 'bob' ? (await connect(bob, carol)).a : (await connect(carol, bob)).b;
    await host.advance(3000);
    await refer(bob, b, `${CAROL}?Replaces=${encodeURIComponent(replacesOf(bob, second))}`);
    await Promise.all([turnsTo(carol, 'alice'), turnsTo(alice, 'carol')]);
    await host.advance(5000);
    await hangsUp(alice, a);
    await isHungUpOn(carol);
    expect(await sessions()).toEqual(charged);
  });

  test('so a phone that forwards pays for the forwarded call, and nobody for the phone’s own number', async () => {
    const { host, bob, carol, carrier, sessions, cdrs } = await start();
    carrier.start('INVITE', BOB, { body: mediaOf('dave') });
    bob.answer(await bob.next(), 302, { Contact: `<${CAROL}>` });
    await carrier.next({ code: 181 });
    const invite = await carol.next();
    carol.answer(invite, 200, { body: mediaOf('carol') });
    carrier.follow(await carrier.next({ code: 200 }), 'ACK');
    await carol.next({ method: 'ACK' });
    await host.advance(5000);
    await hangsUp(carol, invite, carrier);
    expect(await sessions()).toEqual(['trunk:core > bob: I0, T1 0', 'bob > carol: I0, T1 5']);
    expect(await cdrs(2)).toEqual(['trunk:core > bob: 0 forwarded', 'bob > carol: 5 calleeHungUp']);
  });
});

test('Service-Specific-Info has each field as it is at that request', async () => {
  const info = { ServiceSpecificTypeValue: 7, ServiceSpecificDataSessionStateFieldName: 'CallEstablished' };
  const { host, ocs, alice, bob, sessions } = await start({
    files: { 'conf/call-services/service-specific-info.yaml': JSON.stringify({ info }) },
  });
  ocs.answers = [grant(4)];
  const { a } = await connect(alice, bob);
  await host.advance(2000);
  await hangsUp(alice, a, bob);
  await sessions();
  const values = ocs.requests.map((request) => imsOf(request)['Service-Specific-Info']['Service-Specific-Data']);
  expect(values).toEqual(['false', 'true', 'true']);
});
