import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { callPlugin } from '../../calls/scene.ts';
import { sdp, startSip } from '../../support/phone.ts';
import { MediaParty } from './media-party.ts';
import { start } from './scene.ts';

const at = (who, version, port) => sdp(who, version).replace('4000', port);
const NO_UPDATE = 'INVITE, ACK, BYE, CANCEL';

test.each([
  ['the host', '(call) => call.bridge()'],
  ['the plugin', '(call) => (setInterval(() => {}, 1e6), call.bridge())'],
])('after every exchange that %s relays, both ends agree on the media', async (_, logic) => {
  const { host, phone, registered } = await startSip({
    plugins: { p: callPlugin(logic) },
    config: { defaultSlp: 'p' },
  });
  const exchange = fc.record({
    side: fc.nat(1),
    kind: fc.constantFrom('offer', 'lateOffer', 'update', 'glare', 'crossedCancel', 'refresh'),
    reaction: fc.constantFrom('accept', 'move', 'refuse'),
  });
  let runs = 0;

  async function run(allows, isLate, exchanges) {
    const [a, b] = [`a${++runs}@localhost`, `b${runs}@localhost`];
    const phones = [await phone(a, { transport: 'tcp' }), await registered(b, { transport: 'tcp' })];
    const parties = phones.map(
      (each, side) => new MediaParty(each, 4000 + 1000 * side, { Allow: NO_UPDATE + (allows[side] ? ', UPDATE' : '') }),
    );
    const [alice, bob] = parties;
    const talk = async () => {
      do await host.settle();
      while (parties.map((party) => party.react()).includes(true));
    };
    const pass = async (...steps) => {
      for (const ms of steps) await talk().then(() => host.advance(ms));
      await talk();
    };

    alice.request('INVITE', { uri: `sip:${b}`, withOffer: !isLate, 'Session-Expires': 400 });
    await talk();
    for (const { side, kind, reaction } of [{}, ...exchanges]) {
      const [from, to] = side ? [bob, alice] : [alice, bob];
      to.reaction = kind === 'crossedCancel' ? 'cross' : reaction;
      if (kind === 'refresh') await host.advance(200_000);
      else if (kind) {
        const sent = from.request(kind === 'update' ? 'UPDATE' : 'INVITE', { withOffer: kind !== 'lateOffer' });
        if (kind === 'glare') to.request('INVITE');
        if (kind === 'crossedCancel') await talk().then(() => from.phone.related(sent, 'CANCEL'));
      }
      await pass(600, 1100, 4100);
      expect([alice.sendsTo, bob.sendsTo, alice.isIdle, bob.isIdle]).toEqual([
        bob.listensAt,
        alice.listensAt,
        true,
        true,
      ]);
      to.reaction = 'accept';
    }
    alice.phone.follow(alice.known, 'BYE');
    bob.phone.answer(await bob.phone.next({ method: 'BYE' }), 200);
    host.parties.length = 0;
  }

  const pair = fc.tuple(fc.boolean(), fc.boolean());
  const exchanges = fc.array(exchange, { minLength: 3, maxLength: 6 });
  await fc.assert(fc.asyncProperty(pair, fc.boolean(), exchanges, run), {
    seed: Number(process.env.SEED ?? 3264),
    numRuns: Number(process.env.RUNS ?? 20),
    endOnFailure: true,
  });
});

describe('before the answer', () => {
  test("a callee's UPDATE reaches a caller who has had no reliable answer, as a new answer", async () => {
    const { alice, bob, dial } = await start();
    dial();
    const invite = await bob.next();
    bob.answer(invite, 183, { Require: '100rel', RSeq: 1, body: at('b', 1, 5000) });
    bob.answer(await bob.next({ method: 'PRACK' }), 200);
    await alice.next({ code: 183, body: /audio 5000/ });
    bob.follow(invite, 'UPDATE', { body: at('b', 2, 5002) });
    await bob.next({ code: 200, body: /audio 4000/ });
    await alice.next({ code: 183, body: /audio 5002/ });
    bob.answer(invite, 200);
    await alice.next({ code: 200, body: /audio 5002/ });
  });

  test('a caller who makes no offer and requires 100rel gets a real offer, and the callee a real answer', async () => {
    const { alice, bob, dial, got } = await start();
    dial({ body: undefined, Require: '100rel' });
    const invite = await bob.next();
    bob.answer(invite, 183, { body: at('b', 1, 5000) });
    expect(await got(alice)).toEqual([]);
    bob.answer(invite, 200, { body: at('b', 1, 5000) });
    alice.follow(await alice.next({ code: 200, body: /audio 5000/ }), 'ACK', { body: sdp('a') });
    await bob.next({ method: 'ACK', body: sdp('a') });
  });

  test('a 2xx without SDP gets the answer that the caller has had only as a preview', async () => {
    const { alice, bob, dial } = await start();
    dial();
    const invite = await bob.next();
    bob.answer(invite, 183, { body: sdp('b') });
    bob.answer(invite, 200);
    await alice.next({ code: 183 });
    await alice.next({ code: 200, body: sdp('b'), 'Content-Type': 'application/sdp' });
  });
});

test('a party that is joined to another keeps the origin that it knows', async () => {
  const logic = `async (call, caller) => {
    const { leg } = await call.bridge();
    await new Promise((done) => setTimeout(done, 100));
    const other = call.createLeg('other', { from: caller.invite.from, to: 'carol@localhost', body: caller.invite.body });
    await other.resume().response;
    await call.join(other, leg);
  }`;
  const { host, alice, bob, call, registered } = await start({
    plugins: { p: callPlugin(logic) },
    config: { defaultSlp: 'p' },
  });
  const carol = await registered('carol@localhost');
  await call(alice, bob);
  await host.advance(100);
  carol.answer(await carol.next({ method: 'INVITE' }), 200, { body: at('c', 1, 6000) });
  bob.answer(await bob.next({ method: 'INVITE' }), 200, { body: at('b', 2, 5000) });
  await carol.next({ method: 'ACK' });
  carol.answer(await carol.next({ method: 'INVITE', body: at('a', 2, 5000) }), 200, { body: at('c', 1, 6000) });
  await bob.next({ method: 'ACK', body: at('a', 2, 6000) });
});
