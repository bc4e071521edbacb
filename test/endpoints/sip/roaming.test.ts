import { describe, expect, test } from 'vitest';
import { ANY, sdp, startSip } from '../../support/phone.ts';

const PRIVATE = '10.0.0.7:5060';

/** Bob's phone is behind NAT. `move` gives it another port or connection, from which it registers the same contact. */
async function start(transport) {
  const scene = await startSip({ sip: { ws: ANY } });
  const open = async () => {
    const made = await scene.phone('bob@localhost', { transport });
    return Object.defineProperty(Object.assign(made, { tag: 'bob' }), 'place', { value: PRIVATE });
  };
  const move = async () => {
    const made = await open();
    made.start('REGISTER', 'sip:localhost', { To: '<sip:bob@localhost>' });
    await scene.host.settle();
    const at = made.inbox.findIndex(({ CSeq }) => CSeq.endsWith('REGISTER'));
    expect(made.inbox.splice(at, 1)).toMatchObject([{ code: 200 }]);
    return made;
  };
  return { ...scene, move, alice: await scene.phone('alice@localhost', { transport: 'tcp' }), bob: await move() };
}

describe.each(['udp', 'tcp', 'ws'])('when a contact on %s registers from another place', (transport) => {
  test('its call follows, whichever party has made it', async () => {
    const { alice, bob, call, move, got } = await start(transport);
    await alice.register();
    const [called, calling] = [await call(alice, bob), await call(bob, alice)];
    const moved = await move();
    await got(moved);
    alice.follow(called.a, 'BYE');
    alice.follow(calling.b, 'BYE');
    expect([await got(moved), await got(bob)]).toEqual([['BYE', 'BYE'], []]);
  });

  test('a request that was sent in the gap arrives', async () => {
    const { host, alice, bob, call, move } = await start(transport);
    const { a } = await call(alice, bob);
    bob.ws.terminate();
    await host.settle();
    alice.follow(a, 'INFO', { body: 'in the gap' });
    await host.advance(3000);
    const moved = await move();
    moved.answer(
      moved.inbox.find(({ body }) => body === 'in the gap'),
      200,
    );
    await alice.next({ code: 200, CSeq: /INFO/ });
  });

  test('the answer to its own call arrives', async () => {
    const { host, alice, bob, move } = await start(transport);
    await alice.register();
    bob.start('INVITE', 'sip:alice@localhost', { body: sdp('b') });
    const invite = await alice.next({ method: 'INVITE' });
    bob.ws.terminate();
    await host.settle();
    alice.answer(invite, 200, { body: sdp('a') });
    await host.settle();
    const moved = await move();
    await host.advance(500);
    moved.follow(await moved.next({ code: 200, body: sdp('a') }), 'ACK');
    await alice.next({ method: 'ACK' });
  });

  test('it hears that a call which was ringing has been cancelled', async () => {
    const { alice, bob, move } = await start(transport);
    const invite = alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') });
    bob.answer(await bob.next(), 180);
    await alice.next({ code: 180 });
    const moved = await move();
    alice.related(invite, 'CANCEL');
    await moved.next({ method: 'CANCEL' });
  });
});

test("a call does not follow another of the user's phones", async () => {
  const { alice, bob, call, registered, got } = await start('udp');
  const { a } = await call(alice, bob);
  const other = await registered('bob@localhost');
  alice.follow(a, 'BYE');
  expect([await got(bob), await got(other)]).toEqual([['BYE'], []]);
});

test.each([0, 1])('dropping the old contact of a device keeps its new one (order %d)', async (order) => {
  const { alice, phone } = await start('udp');
  const [old, moved] = [await phone('carol@localhost'), await phone('carol@localhost')];
  const instance = ';+sip.instance="<urn:uuid:1>"';
  await old.register({ Contact: `<${old.contact}>${instance}` });
  const contacts = [`<${moved.contact}>${instance};expires=600`, `<${old.contact}>${instance};expires=0`];
  await moved.register({ Contact: [contacts[order], contacts[1 - order], '<mailto:carol@example.com>'].join('\n') });
  alice.start('INVITE', 'sip:carol@localhost');
  await moved.next({ method: 'INVITE' });
});

test('a CANCEL matches its INVITE though the phone has learnt its public address meanwhile', async () => {
  const { alice, bob } = await start('udp');
  await alice.register();
  const invite = bob.start('INVITE', 'sip:alice@localhost');
  alice.answer(await alice.next(), 180);
  await bob.next({ code: 180 });
  bob.related(invite, 'CANCEL', { Via: invite.Via.replace(PRIVATE, `127.0.0.1:${bob.port}`) });
  await bob.next({ code: 200, CSeq: /CANCEL/ });
  await alice.next({ method: 'CANCEL' });
});
