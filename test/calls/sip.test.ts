import { expect, test } from 'vitest';
import { start } from '../endpoints/sip/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { killRunner } from '../support/neighbours.ts';
import { sdp } from '../support/phone.ts';

/** Two phones in a call whose plugin has died. */
async function outlived(more, answer) {
  const scene = await start();
  const legs = await scene.call(scene.alice, scene.bob, more, answer);
  await scene.host.settle();
  await killRunner(scene.host);
  expect(await scene.host.metric('calls_outlived_total')).toBe(1);
  return { ...scene, ...legs };
}

test('a SIP call is held, signalled through and ended after its plugin has died', async () => {
  const { alice, bob, a, b, nothingLeft } = await outlived();
  alice.follow(a, 'INVITE', { body: sdp('a', 2) });
  const hold = await bob.next({ method: 'INVITE', 'Call-ID': b['Call-ID'], body: sdp('a', 2) });
  bob.answer(hold, 200, { body: sdp('b', 2) });
  alice.follow(await alice.next({ code: 200, body: sdp('b', 2) }), 'ACK');
  await bob.next({ method: 'ACK', CSeq: `${parseInt(hold.CSeq)} ACK` });
  for (const [method, body, type] of [
    ['UPDATE', sdp('b', 3), 'application/sdp'],
    ['INFO', 'Signal=5\r\n', 'application/dtmf-relay'],
    ['MESSAGE', 'hello', 'text/plain'],
  ]) {
    const { CSeq } = bob.follow(b, method, { body, 'Content-Type': type });
    alice.answer(
      await alice.next({ method, body, 'Content-Type': type }),
      200,
      method === 'UPDATE' ? { body: sdp('a', 3) } : {},
    );
    await bob.next({ code: 200, CSeq });
  }
  bob.follow(b, 'BYE', { Reason: 'Q.850;cause=16' });
  alice.answer(await alice.next({ method: 'BYE', Reason: 'Q.850;cause=16' }), 200);
  await bob.next({ code: 200 });
  await nothingLeft();
});

test('a re-INVITE without an offer has its answer carried in the ACK', async () => {
  const { alice, bob, a } = await outlived();
  alice.follow(a, 'INVITE');
  bob.answer(await bob.next({ method: 'INVITE', body: '' }), 200, { body: sdp('b', 2) });
  alice.follow(await alice.next({ code: 200, body: sdp('b', 2) }), 'ACK', { body: sdp('a', 2) });
  await bob.next({ method: 'ACK', body: sdp('a', 2) });
});

test('re-INVITEs that cross both get 491, and a later one succeeds', async () => {
  const { alice, bob, a, b, got } = await outlived();
  const first = alice.follow(a, 'INVITE', { body: sdp('a', 2) });
  const copy = await bob.next({ method: 'INVITE' });
  const second = bob.follow(b, 'INVITE', { body: sdp('b', 2) });
  await bob.next({ code: 491 });
  bob.related(second, 'ACK');
  bob.answer(copy, 491);
  await alice.next({ code: 491 });
  alice.related(first, 'ACK');
  expect(await got(bob)).toEqual(['ACK']);
  bob.follow(b, 'INVITE', { body: sdp('b', 2) });
  alice.answer(await alice.next({ method: 'INVITE' }), 200, { body: sdp('a', 2) });
  await bob.next({ code: 200, body: sdp('a', 2) });
});

test('a session that its refresher lets run out ends on both legs', async () => {
  const timer = { Supported: 'timer', 'Session-Expires': '90;refresher=uac' };
  const { host, alice, bob, a, got } = await outlived(timer, { Allow: 'INVITE, UPDATE' });
  const bobIsRefreshed = async () => bob.answer(await bob.next({ method: 'UPDATE' }), 200);
  await host.advance(45_000);
  await bobIsRefreshed();
  alice.follow(a, 'UPDATE', timer);
  await alice.next({ code: 200, 'Session-Expires': /^90/ });
  await host.advance(45_000);
  await bobIsRefreshed();
  await host.advance(10_000);
  expect([await got(alice), await got(bob)]).toEqual([[], []]);
  await host.advance(35_000);
  await Promise.all([alice.next({ method: 'BYE' }), bob.next({ method: 'BYE' })]);
});

test('a call between a phone and a JSIP user goes on', async () => {
  const { host, alice, nothingLeft } = await start();
  const carol = polite(await host.connect('carol@localhost'));
  alice.start('INVITE', 'sip:carol@localhost', { body: sdp('a') });
  const leg = await carol.next({ Type: 'INVITE' });
  carol.answer(leg, 200, { Body: sdp('c') });
  const ok = await alice.next({ code: 200 });
  alice.follow(ok, 'ACK');
  await carol.next({ Type: 'ACK' });
  await killRunner(host);
  carol.follow(leg, 'INVITE', 1, { Body: sdp('c', 2) });
  alice.answer(await alice.next({ method: 'INVITE', body: sdp('c', 2) }), 200, { body: sdp('a', 2) });
  await carol.next({ Code: 200, Body: sdp('a', 2) });
  carol.follow(leg, 'ACK', 2, { RelatedID: 1 });
  await alice.next({ method: 'ACK' });
  alice.follow(ok, 'BYE');
  await Promise.all([alice.next({ code: 200 }), carol.next({ Type: 'BYE' })]);
  await nothingLeft();
});
