import { expect, test } from 'vitest';
import { startServices } from './call-services.ts';
import { got } from './shipped.ts';

async function inCall(settings, { allow, files } = {}) {
  const profiles = JSON.stringify({
    '::::': { SessionRefresh: { TimerInterval: 30, RefreshPeriod: 100, ...settings } },
  });
  const scene = await startServices({
    profile: null,
    files: { 'conf/call-services/profiles.yaml': profiles, ...files },
  });
  scene.bob.wantsUpdates = true;
  scene.a = scene.dial({ Expire: 9000 });
  scene.b = await scene.answers(scene.bob, scene.a, { Allow: allow });
  scene.heard = async () => [await got(scene.host, scene.alice), await got(scene.host, scene.bob)];
  return scene;
}

test('only legs that have been quiet are refreshed, by a re-INVITE that changes nothing', async () => {
  const { host, alice, bob, a, heard } = await inCall({}, { allow: 'INVITE, UPDATE' });
  await host.advance(60_000);
  alice.follow(a, 'INFO', 3);
  bob.answer(await bob.next({ Type: 'INFO' }), 200);
  await alice.next({ Code: 200 });
  await host.advance(119_000);
  expect(await heard()).toEqual([[], []]);
  await host.advance(1000);
  alice.answer(await alice.next({ Type: 'INVITE', Body: 'answer' }), 200, { Body: 'offer' });
  const slow = await bob.next({ Type: 'INVITE', Body: 'offer' });
  await host.advance(40_000);
  bob.answer(slow, 200, { Body: 'answer' });
  expect(await heard()).toEqual([['ACK'], ['ACK']]);
  await host.advance(80_000);
  expect(await heard()).toEqual([['INVITE'], []]);
});

test("UPDATE is used where it is wanted and the peer's Allow has it", async () => {
  const { host, heard } = await inCall({ RefreshWithUpdateIfAllowed: true }, { allow: 'INVITE, update' });
  await host.advance(120_000);
  expect(await heard()).toEqual([['INVITE'], ['UPDATE']]);
});

test.each([481, undefined])('a refresh that gets %s ends the call', async (code) => {
  const scene = await inCall({});
  const { host, alice, bob } = scene;
  await host.advance(120_000);
  alice.answer(await alice.next(), 200);
  if (code) bob.answer(await bob.next(), code);
  await host.advance(60_000);
  expect((await scene.heard()).map((types) => types.includes('BYE'))).toEqual([true, true]);
  await scene.over();
  expect(await scene.counters('SessionRefresh')).toEqual({ RefreshSent: 2, RefreshFailed: 1 });
});

test.each([488, 500, 503])(
  'a refresh that gets %d leaves the call up, and is tried again at the next look',
  async (code) => {
    const { host, alice, bob, heard } = await inCall({});
    await host.advance(120_000);
    alice.answer(await alice.next(), 200);
    bob.answer(await bob.next(), code);
    expect(await heard()).toEqual([['ACK'], ['ACK']]);
    await host.advance(30_000);
    expect(await heard()).toEqual([[], ['INVITE']]);
  },
);

test('a script can have every leg refreshed at once', async () => {
  const script = 'SipMidSession_PartyRequest:::\nfeaturescript Now { run SessionRefresh mode "now" }';
  const { alice, a, heard } = await inCall({}, { files: { 'conf/call-services/mine.featurescript': script } });
  alice.follow(a, 'INFO', 3);
  expect(await heard()).toEqual([['INVITE'], ['INVITE', 'INFO']]);
});
