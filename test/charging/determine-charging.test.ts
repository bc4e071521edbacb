import { expect, test } from 'vitest';
import { MSCC } from '../support/ocs.ts';
import { withAcme } from '../support/neighbours.ts';
import { cdrsOf, PROFILES, profiles, startCharging, untilCdrs } from './scene.ts';

const imsOf = ({ avps }) => avps['Service-Information']['IMS-Information'];

async function shortCall({ alice, call, pass }, headers) {
  const { a } = await call(headers);
  await pass(2);
  alice.follow(a, 'BYE', 3);
  await alice.next({ Code: 200, CSeq: 3 });
}

test('each call type has its subscriber, role, Service-Identifier and Rating-Group', async () => {
  const scene = await startCharging({
    charging: { ServiceIdForMFC: 33, RatingGroupForMTC: 20, RoRequestUnitsSeconds: 45 },
    profile: { DetermineCallType: { TrustedPeers: ['alice@x'] } },
  });
  const cases = [
    [{ 'P-Asserted-Identity': '<sip:a@y>' }, 'MobileOriginating', 'sip:a@y', 0, 1, undefined],
    [{ 'P-Asserted-Identity': 'sip:a@y, tel:+3460000' }, 'MobileOriginating', 'sip:a@y', 0, 1, undefined],
    [{ 'P-Served-User': '<sip:b@y>;sescase=term' }, 'MobileTerminating', 'sip:b@y', 1, 2, 20],
    [{ Diversion: '<sip:c@y>;reason=no-answer' }, 'MobileForwarded', 'sip:c@y', 0, 33, undefined],
    [{ Diversion: '"Doe, J" <sip:c@y>, <sip:e@y>' }, 'MobileForwarded', 'sip:c@y', 0, 33, undefined],
    [
      { 'History-Info': '<sip:c@y?Reason=x>;index=1,<sip:b@x;cause=486>' },
      'MobileForwarded',
      'sip:c@y',
      0,
      33,
      undefined,
    ],
    [{ 'P-Served-User': '<sip:d@y>;orig-cdiv' }, 'MobileForwarded', 'sip:d@y', 0, 33, undefined],
  ];
  for (const [index, [headers, callType, subscriber, role, serviceIdentifier, ratingGroup]] of cases.entries()) {
    await shortCall(scene, headers);
    await scene.bob.next({ Type: 'BYE' });
    const request = scene.ocs.requests[2 * index];
    expect(request.avps[MSCC]).toEqual({
      'Requested-Service-Unit': { 'CC-Time': 45 },
      'Service-Identifier': serviceIdentifier,
      'Rating-Group': ratingGroup,
    });
    expect(request.avps['Subscription-Id']['Subscription-Id-Data']).toBe(subscriber);
    expect(imsOf(request)['Role-Of-Node']).toBe(role);
    const cdr = (await untilCdrs(scene.host, index + 1)).at(-1);
    expect(cdr).toMatchObject({ callType, subscriber, serviceIdentifier, ratingGroup: ratingGroup ?? null });
  }
});

test('a caller who is not trusted cannot put a call on the bill of another', async () => {
  const scene = await startCharging();
  await shortCall(scene, { From: 'sip:rich@x', 'P-Served-User': '<sip:rich@x>;sescase=term' });
  expect(await scene.over('I0', 'T1 2')).toMatchObject({ callType: 'MobileOriginating', subscriber: 'alice@x' });
});

test('Service-Specific-Info has the session state fields that are set', async () => {
  const entry = (type, field) => ({ ServiceSpecificTypeValue: type, ServiceSpecificDataSessionStateFieldName: field });
  const table = { type: entry(7, 'CallType'), none: entry(8, 'NoSuchField'), id: entry(9, 'ServiceIdentifier') };
  const scene = await startCharging({
    files: { 'conf/call-services/service-specific-info.yaml': JSON.stringify(table) },
  });
  await shortCall(scene);
  expect(imsOf(scene.ocs.requests[0])['Service-Specific-Info']).toEqual([
    { 'Service-Specific-Type': 7, 'Service-Specific-Data': 'MobileOriginating' },
    { 'Service-Specific-Type': 9, 'Service-Specific-Data': '1' },
  ]);
});

const script = (point) => ({
  'conf/call-services/free.featurescript': `${point}:::\nfeaturescript Free { run DoNotChargeSipSession }`,
});

test.each([
  ['DisableCharging', { charging: { DisableCharging: true } }, []],
  ['DoNotChargeSipSession', { files: script('SipAccess_SubscriberCheck') }, []],
  ['DoNotChargeSipSession after the grant', { files: script('SipAccess_PartyResponse') }, ['I0', 'T1 0']],
  ['no diameter section', { servers: 0 }, []],
  ['the grant taken away', { config: { tenants: { default: { grants: { charging: false } } } } }, []],
])('with %s, a call is monitored only, and has its CDR', async (_, options, briefs) => {
  const scene = await startCharging(options);
  await shortCall(scene);
  expect(await scene.over(...briefs)).toMatchObject({ durationSeconds: 2, serviceIdentifier: 1 });
});

test('with no profile, a call is neither charged nor recorded', async () => {
  const scene = await startCharging({ files: { [PROFILES]: '{}' } });
  await shortCall(scene);
  await scene.host.restart();
  expect([scene.ocs.briefs, cdrsOf(scene.host)]).toEqual([[], []]);
});

test('SessionCdrsEnabled and InterimCdrsEnabled each have their effect', async () => {
  const scene = await startCharging({
    charging: { InterimCdrsEnabled: true, SessionCdrsEnabled: false },
    profile: { RecordCall: { InterimCdrInterval: 1 } },
  });
  await shortCall(scene);
  await scene.host.restart();
  expect(cdrsOf(scene.host).map(({ type, sequence, durationSeconds }) => [type, sequence, durationSeconds])).toEqual([
    ['interim', 0, 0],
    ['interim', 1, 1],
    ['interim', 2, 2],
  ]);
});

test.each([
  [{}, [], []],
  [{ charging: true, cdrs: true }, ['I0', 'T1 0'], [{ tenant: 'acme' }]],
])('a tenant with the grants %j has just those', async (grants, briefs, cdrs) => {
  const { host, ocs } = await startCharging({
    shipped: ['@acme/call-services'],
    config: withAcme({ grants }),
    files: { 'conf/@acme/call-services/profiles.yaml': profiles() },
  });
  await (await host.connect('a@acme.test')).call(await host.connect('b@acme.test'), 'call-services');
  await host.restart();
  expect([ocs.briefs, cdrsOf(host)]).toMatchObject([briefs, cdrs]);
});
