import { describe, expect, test } from 'vitest';
import { sdp } from '../../support/phone.ts';
import { at, start } from './scene.ts';

describe('reliable provisional responses', () => {
  const RELIABLE = { Require: '100rel', RSeq: 7 };

  test('are acknowledged once and in order, and a caller who knows no PRACK has the answer in the 200', async () => {
    const { alice, bob, dial, got } = await start();
    dial();
    const b = await bob.next({ Supported: /^100rel, timer/ });
    bob.send(bob.answer(b, 183, { ...RELIABLE, body: sdp('b') }));
    bob.answer(b, 180, { ...RELIABLE, RSeq: 9 });
    bob.answer(await bob.next({ CSeq: '2 PRACK', RAck: '7 1 INVITE' }), 200);
    await alice.next({ code: 183, RSeq: undefined, Require: undefined });
    expect([await got(alice), await got(bob)]).toEqual([[], []]);
    bob.answer(b, 200);
    await alice.next({ code: 200, body: sdp('b'), 'Content-Type': 'application/sdp' });
  });

  test('get no more PRACKs while many are unanswered', async () => {
    const { bob, dial, got } = await start();
    dial();
    const b = await bob.next();
    for (let RSeq = 1; RSeq < 50; RSeq++) bob.answer(b, 183, { ...RELIABLE, RSeq });
    expect(await got(bob)).toEqual(Array(15).fill('PRACK'));
  });

  test('are repeated until their PRACK, and hold back the next and the 2xx', async () => {
    const { alice, bob, dial, watch, got } = await start();
    const invite = dial({ Require: '100rel' });
    const b = await bob.next();
    const prack = (response, step = 0) =>
      alice.follow(response, 'PRACK', { RAck: `${Number(response.RSeq) + step} ${invite.CSeq}` });
    bob.answer(b, 180);
    bob.answer(b, 183, { body: sdp('b') });
    bob.answer(b, 200, { body: sdp('b') });
    const ringing = await alice.next({ code: 180, Require: '100rel' });
    expect(await watch(alice, 2)).toEqual(at(180, 0.5, 1.5));
    prack(ringing, 1);
    await alice.next({ code: 481 });
    prack(ringing);
    await alice.next({ code: 200, CSeq: /PRACK/ });
    prack(await alice.next({ code: 183, RSeq: String(Number(ringing.RSeq) + 1) }));
    expect(await got(alice)).toEqual([200, 200]);
  });

  test.each([
    ['no PRACK comes', ({ host }) => host.advance(32_000), 504],
    ['the caller cancels', ({ alice }, invite) => alice.related(invite, 'CANCEL'), 487],
  ])('if %s while the 2xx is held, the call fails and the callee gets BYE', async (_, act, code) => {
    const scene = await start();
    const { alice, bob, dial, got, nothingLeft } = scene;
    const invite = dial({ Require: '100rel' });
    const b = await bob.next();
    for (const each of [183, 200]) bob.answer(b, each, { body: sdp('b') });
    expect(await got(alice)).toEqual([183]);
    await act(scene, invite);
    expect([(await got(alice)).at(-1), await got(bob)]).toEqual([code, ['ACK', 'BYE']]);
    await nothingLeft();
  });

  test('carry an offer, whose answer comes in the PRACK, and then an early UPDATE', async () => {
    const { alice, bob, dial } = await start();
    const invite = dial({ body: '', Supported: '100rel' });
    bob.answer(await bob.next({ Supported: /100rel/ }), 183, { ...RELIABLE, body: sdp('b') });
    const early = await alice.next({ code: 183, Require: '100rel', body: sdp('b') });
    alice.follow(early, 'PRACK', { RAck: `${early.RSeq} ${invite.CSeq}`, body: sdp('a') });
    bob.answer(await bob.next({ method: 'PRACK', RAck: '7 1 INVITE', body: sdp('a') }), 200);
    await alice.next({ code: 200, CSeq: /PRACK/ });
    alice.follow(early, 'UPDATE', { body: sdp('a', 2) });
    bob.answer(await bob.next({ method: 'UPDATE', body: sdp('a', 2) }), 200, { body: sdp('b', 2) });
    await alice.next({ code: 200, body: sdp('b', 2) });
  });

  test('of a JSIP callee get their PRACK from the phone', async () => {
    const { host, alice, dial } = await start();
    const carol = await host.connect('bob@localhost');
    const invite = dial({ Supported: '100rel' });
    const leg = await carol.next({ Supported: '100rel' });
    carol.answer(leg, 180, RELIABLE);
    const early = await alice.next({ code: 180 });
    alice.follow(early, 'PRACK', { RAck: `${early.RSeq} ${invite.CSeq}` });
    carol.answer(await carol.next({ Type: 'PRACK', RAck: `7 ${leg.CSeq} INVITE` }), 200);
    await alice.next({ code: 200 });
  });
});
