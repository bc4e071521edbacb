import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { call } from '../support/web.ts';
import { startServices } from './call-services.ts';
import { got, polite } from './shipped.ts';

const OFFER = 'v=0\r\no=b 5 5 IN IP4 b\r\ns=-\r\nm=audio 4000 RTP/AVP 0\r\n';
const QUERY = 'subscriber=447408800855&cgpn=+642200001&cdpn=642200002';

async function start(options) {
  const scene = await startServices(options);
  const [a, b] = (
    await Promise.all(['+642200001@localhost', '642200002@localhost'].map((id) => scene.host.connect(id)))
  ).map(polite);
  const trigger = async (query = QUERY, init) => {
    const { status, body } = await call(scene.host, `GET /sentinel-sip?${query}`, init);
    return `${status} ${body}`;
  };
  return { ...scene, a, b, trigger };
}

test('A rings with no media, then B, whose offer goes to A and whose ACK brings the answer', async () => {
  const { host, a, b, trigger, over, counters } = await start();
  expect(await trigger()).toBe('200 callIsBeingSetup');
  const first = await a.next({
    'Request-URI': 'tel:+642200001',
    From: 'tel:642200002',
    Body: /^v=0(?![^]*m=)/,
    'Max-Forwards': 70,
  });
  a.answer(first, 180);
  expect(await got(host, b)).toEqual([]);
  a.answer(first, 200, { Body: 'v=0\r\n' });
  await a.next({ Type: 'ACK' });
  const second = await b.next({ Type: 'INVITE', From: 'tel:+642200001', Body: undefined });
  a.follow(first, 'INVITE', 1, { Body: 'too soon' });
  await a.next({ Code: 491 });
  b.answer(second, 200, { Body: OFFER });
  const origin = /o=.*/.exec(first.Body)[0].replace(' 1 IN', ' 2 IN');
  a.answer(await a.next({ Type: 'INVITE', Body: OFFER.replace(/o=.*/, origin) }), 200, { Body: 'answer' });
  await Promise.all([a.next({ Type: 'ACK' }), b.next({ Type: 'ACK', Body: 'answer' })]);

  b.follow(second, 'INVITE', 1, { Body: `${OFFER}a=sendonly\r\n` });
  a.answer(await a.next({ Type: 'INVITE', Body: /o=- \d+ 3 IN/ }), 200, { Body: 'held' });
  await b.next({ Code: 200, Body: 'held' });
  b.follow(second, 'BYE', 2);
  expect(await got(host, a)).toEqual(['BYE']);
  await over();
  expect(await counters('SipThirdPartyHttpTrigger')).toEqual({
    APartyLegCreated: 1,
    BPartyLegCreated: 1,
    LegsLinked: 1,
  });
  expect(await counters('SipThirdPartyCallSetup')).toEqual({ CallConnected: 1 });
  expect(await counters('RecordTimestamps')).toEqual({ RequestTimestampSet: 2, ResponseTimestampSet: 2 });
});

test('an A that refuses an offer with no media is asked for one of its own', async () => {
  const { a, b, trigger } = await start();
  await trigger();
  a.answer(await a.next(), 488);
  await a.next({ Type: 'ACK' });
  a.answer(await a.next({ Type: 'INVITE', Body: undefined }), 200, { Body: OFFER });
  await a.next({ Type: 'ACK', Body: /c=IN IP4 0.0.0.0.*m=audio 9 RTP\/AVP 0\r\na=inactive/s });
  await b.next({ Type: 'INVITE' });
});

test.each([
  ['A is busy', ({ a, first }) => a.answer(first, 486), ['ACK'], []],
  ['B is busy', async ({ b, ringB }) => b.answer(await ringB(), 486), ['BYE'], ['ACK']],
  [
    'A hangs up as B rings',
    async ({ a, first, ringB }) => (await ringB(), a.follow(first, 'BYE', 1)),
    [200],
    ['CANCEL', 'ACK'],
  ],
  [
    "A refuses B's offer",
    async ({ a, b, ringB }) => (b.answer(await ringB(), 200, { Body: OFFER }), a.answer(await a.next(), 488)),
    ['ACK', 'BYE'],
    ['ACK', 'BYE'],
  ],
])('if %s, no leg is left', async (_, act, ...wanted) => {
  const { host, a, b, trigger, over } = await start();
  await trigger();
  const first = await a.next();
  const ringB = async () => (a.answer(first, 200), await a.next({ Type: 'ACK' }), b.next({ Type: 'INVITE' }));
  await act({ a, b, first, ringB });
  expect([await got(host, a), await got(host, b)]).toEqual(wanted);
  await over();
});

test('a request that lacks a party, or has a bad one, sets nothing up', async () => {
  const { host, a, trigger, over } = await start();
  for (const query of [
    '',
    'cgpn=1&cdpn=2',
    'subscriber=1&cdpn=2',
    'subscriber=1&cgpn=+642200001&cdpn=',
    `${QUERY};relid=x`,
  ])
    expect(await trigger(query), query).toBe('200 callSetupFailed');
  expect(await got(host, a)).toEqual([]);
  await over();
});

test("it is under the API's authentication, and its settings shape the INVITE", async () => {
  const token = 'operator-0123456789';
  const SipThirdPartyHttpTrigger = {
    ExpiresHeader: 20,
    MaxForwardsHeader: 9,
    RouteHeaderURI: 'bob@x;lr',
    SupportedHeader: 'timer',
    UserAgentHeader: 'mine',
    Transport: 'tcp',
    IsSipURIUsed: true,
    SipURIDomain: 'ims.test',
  };
  const { host, bob, trigger } = await start({
    profile: { SipThirdPartyHttpTrigger },
    config: { auth: { operatorToken: token } },
  });
  expect(await trigger()).toMatch(/^401/);
  await trigger(QUERY, { token });
  await bob.next({
    'Request-URI': 'sip:+642200001@ims.test;transport=tcp',
    To: 'sip:+642200001@ims.test',
    Router: 'bob@x;lr',
    Expires: 20,
    'Max-Forwards': 9,
    Supported: 'timer',
    'User-Agent': 'mine',
  });
  await host.advance(20_000);
  await bob.next({ Type: 'CANCEL' });
});

test('the mappers can be replaced', async () => {
  const { host, alice, trigger } = await start();
  const mappers = readFileSync(new URL('../../plugins/call-services/mappers.ts', import.meta.url), 'utf8')
    .replace('invite(cdpn, cgpn, settings)', `invite(cdpn, 'alice@x', settings)`)
    .replace('body: outcome', 'body: outcome.toUpperCase()');
  await host.save('plugins/call-services/mappers.ts', mappers);
  expect(await trigger()).toBe('200 CALLISBEINGSETUP');
  await alice.next({ Type: 'INVITE' });
});

test('a B who is never called has no time stamp', async () => {
  const { host, a, trigger, counters } = await start();
  await trigger();
  a.answer(await a.next(), 486);
  await host.settle();
  expect(await counters('RecordTimestamps')).toEqual({ RequestTimestampSet: 1, ResponseTimestampSet: 1 });
});
