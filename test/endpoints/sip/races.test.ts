import { describe, expect, test } from 'vitest';
import { sdp } from '../../support/phone.ts';
import { start } from './scene.ts';

describe('the races of RFC 5407', () => {
  async function answered(more, answer) {
    const scene = await start();
    const invite = scene.dial(more);
    const b = await scene.bob.next();
    const ok = scene.bob.answer(b, 200, { body: sdp('b'), ...answer });
    return { ...scene, invite, b, ok, a: await scene.alice.next({ code: 200 }) };
  }

  test('3.1.2: a CANCEL that crosses our 2xx has no effect', async () => {
    const { alice, bob, invite, got } = await answered();
    alice.related(invite, 'CANCEL');
    expect([await got(alice), await got(bob)]).toEqual([[200], []]);
  });

  test.each([0, 20_000])(
    '3.1.2: a 2xx that crosses our CANCEL gets ACK and BYE, its offer rejected (%d ms)',
    async (ms) => {
      const { host, alice, bob, dial, nothingLeft } = await start({ config: { jsip: { prTimer: '1s' } } });
      const invite = dial({ body: '' });
      const b = await bob.next();
      bob.answer(b, 180);
      await alice.next({ code: 180 });
      alice.related(invite, 'CANCEL');
      bob.answer(await bob.next({ method: 'CANCEL' }), 200);
      await host.advance(ms);
      bob.answer(b, 200, { body: sdp('b') });
      await bob.next({ method: 'ACK', body: /m=audio 0 RTP\/AVP 0/ });
      bob.answer(await bob.next({ method: 'BYE' }), 200);
      await nothingLeft();
    },
  );

  test('3.1.3: a BYE in the early dialogue ends the INVITE', async () => {
    const { alice, bob, dial, got } = await start();
    dial();
    bob.answer(await bob.next(), 180);
    alice.follow(await alice.next({ code: 180 }), 'BYE');
    expect([await got(alice), await got(bob)]).toEqual([[200, 487], ['CANCEL']]);
  });

  test('3.1.4: a re-INVITE that overtakes the ACK is taken', async () => {
    const { alice, bob, a, got } = await answered();
    alice.follow(a, 'INVITE', { body: sdp('a', 2) });
    expect(await got(bob)).toEqual(['ACK', 'INVITE']);
  });

  test('3.1.5: unless that ACK has the answer', async () => {
    const { alice, bob, a, ok, got } = await answered({ body: '' });
    bob.send(ok);
    alice.follow(a, 'INVITE', { body: sdp('a', 2) });
    expect([await got(alice), await got(bob)]).toEqual([[491], []]);
    alice.follow(a, 'ACK', { body: sdp('a') });
    await bob.next({ method: 'ACK', body: sdp('a') });
  });

  test('3.1.6: a BYE that overtakes the ACK stops the 2xx', async () => {
    const { alice, a, watch, nothingLeft } = await answered();
    alice.follow(a, 'BYE');
    await alice.next({ code: 200, CSeq: /BYE/ });
    expect(await watch(alice, 2)).toEqual([]);
    await nothingLeft();
  });

  test('our BYE waits for the ACK of our 2xx', async () => {
    const { host, alice, bob, a, b, got, nothingLeft } = await answered();
    bob.follow(b, 'BYE');
    await host.advance(7000);
    expect(await got(alice)).toEqual([200, 200, 200]);
    alice.follow(a, 'ACK');
    alice.answer(await alice.next({ method: 'BYE' }), 200);
    await nothingLeft();
  });

  test('3.2.1 and 3.2.2: after our BYE, theirs gets 200 and a re-INVITE 481', async () => {
    const { alice, bob, call, got, nothingLeft } = await start();
    const { a, b } = await call(alice, bob);
    alice.follow(a, 'BYE');
    await bob.next({ method: 'BYE' });
    bob.follow(b, 'INVITE', { body: sdp('b', 2) });
    bob.follow(b, 'BYE');
    expect(await got(bob)).toEqual([481, 200]);
    await nothingLeft();
  });

  test('3.2.3: a 2xx to a re-INVITE that comes after our BYE still gets its ACK', async () => {
    const { alice, bob, call, nothingLeft } = await start();
    const { a } = await call(alice, bob);
    alice.follow(a, 'INVITE', { body: sdp('a', 2) });
    const again = await bob.next({ method: 'INVITE' });
    alice.follow(a, 'BYE');
    bob.answer(await bob.next({ method: 'BYE' }), 200);
    bob.answer(again, 200, { body: sdp('b', 2) });
    await bob.next({ CSeq: '2 ACK' });
    await nothingLeft();
  });

  test('3.3.1 and 3.3.2: offers that cross get 491, and one that follows its sender’s own 500', async () => {
    const { alice, bob, call, got } = await start();
    const { a, b } = await call(alice, bob);
    alice.follow(a, 'INVITE', { body: sdp('a', 2) });
    const again = await bob.next({ method: 'INVITE' });
    for (const method of ['INVITE', 'UPDATE']) bob.follow(b, method, { body: sdp('b', 2) });
    bob.follow(b, 'UPDATE');
    alice.follow(a, 'INVITE', { body: sdp('a', 3) });
    await alice.next({ code: 500, 'Retry-After': /^\d+$/ });
    expect(await got(bob)).toEqual([491, 491, 200]);
    bob.answer(again, 200, { body: sdp('b', 2) });
    await alice.next({ code: 200 });
  });

  test('a request that has come on two paths gets 482 on the second', async () => {
    const { alice, dial } = await start();
    alice.send({ ...dial(), Via: alice.via() });
    await alice.next({ code: 482 });
  });
});
