import { describe, expect, test } from 'vitest';
import { callPlugin } from '../../calls/scene.ts';
import { sdp } from '../../support/phone.ts';
import { at, start } from './scene.ts';

const DOUBLING = [0.5, 1.5, 3.5, 7.5, 15.5, 31.5];
const CAPPED = [0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5];

describe('over UDP', () => {
  test('an INVITE is repeated until Timer B, and then its caller gets 408', async () => {
    const { alice, bob, dial, watch, nothingLeft } = await start();
    dial();
    await bob.next();
    expect(await watch(bob, 32)).toEqual(at('INVITE', ...DOUBLING));
    await alice.next({ code: 408 });
    await nothingLeft();
  });

  test('a 2xx is repeated until its ACK; with none, both sides get BYE', async () => {
    const { alice, bob, dial, watch, got, nothingLeft } = await start();
    dial();
    bob.answer(await bob.next(), 200, { body: sdp('b') });
    await alice.next({ code: 200 });
    expect(await watch(alice, 32)).toEqual([...at(200, ...CAPPED), '32 BYE']);
    expect(await got(bob)).toEqual(['ACK', 'BYE']);
    expect(await watch(bob, 33)).toEqual(at('BYE', ...CAPPED));
    await nothingLeft();
  });

  test('a failure is repeated until its ACK, and each repeat of theirs gets ours', async () => {
    const { alice, bob, dial, watch, got, nothingLeft } = await start();
    const invite = dial();
    const b = await bob.next();
    const busy = bob.answer(b, 486);
    await bob.next({ method: 'ACK', Via: b.Via, To: busy.To, uri: b.uri });
    const { To } = await alice.next({ code: 486 });
    expect(await watch(alice, 2)).toEqual(at(486, 0.5, 1.5));
    alice.related(invite, 'ACK', { To });
    bob.send(busy);
    expect([await watch(alice, 5), await got(bob)]).toEqual([[], ['ACK']]);
    await nothingLeft();
  });

  test('a repeated request gets the last response, and reaches the plugin once', async () => {
    const { alice, bob, dial, got } = await start();
    const invite = dial();
    const b = await bob.next();
    bob.answer(b, 180);
    await alice.next({ code: 180 });
    alice.send(invite);
    await alice.next({ code: 180 });
    bob.answer(b, 200, { body: sdp('b') });
    const a = await alice.next({ code: 200 });
    // RFC 6026 §7.1: it is absorbed, and starts no second call.
    alice.send(invite);
    alice.send(alice.follow(a, 'ACK'));
    alice.send(alice.follow(a, 'BYE'));
    expect([await got(alice), await got(bob)]).toEqual([
      [200, 200],
      ['ACK', 'BYE'],
    ]);
  });

  test('a MESSAGE is repeated only for as long as its sender waits', async () => {
    const { alice, bob, watch } = await start({ sip: { transTimer: '5s' } });
    alice.start('MESSAGE', 'sip:bob@localhost');
    await bob.next();
    expect(await watch(bob, 12)).toEqual(at('MESSAGE', 0.5, 1.5, 3.5));
    await alice.next({ code: 408 });
  });
});

test('over TCP only a 2xx is repeated', async () => {
  const { phone, registered, watch } = await start();
  const [carol, dave] = [
    await phone('carol@x', { transport: 'tcp' }),
    await registered('dave@x', { transport: 'tcp' }),
  ];
  carol.start('INVITE', 'sip:dave@x', { body: sdp('a') });
  const b = await dave.next();
  expect(await watch(dave, 2)).toEqual([]);
  dave.answer(b, 200, { body: sdp('b') });
  await carol.next({ code: 200 });
  expect(await watch(carol, 2)).toEqual(at(200, 0.5, 1.5));
});

describe('CANCEL', () => {
  test('is answered at once, and held on the other leg until a provisional response', async () => {
    const { alice, bob, dial, got, nothingLeft } = await start();
    const invite = dial();
    const b = await bob.next();
    alice.related(invite, 'CANCEL', { Reason: 'Q.850;cause=19' });
    const { To } = await alice.next({ code: 200, CSeq: /CANCEL/ });
    await alice.next({ code: 487, To });
    expect(await got(bob)).toEqual([]);
    bob.answer(b, 100);
    bob.answer(await bob.next({ CSeq: '1 CANCEL', Via: b.Via, To: b.To, Reason: 'Q.850;cause=19', body: '' }), 200);
    bob.answer(b, 487);
    await bob.next({ method: 'ACK' });
    await nothingLeft();
  });

  test('that matches nothing gets 481', async () => {
    const { alice, dial } = await start();
    alice.related({ ...dial(), Via: alice.via() }, 'CANCEL');
    await alice.next({ code: 481 });
  });

  test('is implied when the Expires of an INVITE runs out', async () => {
    const { host, alice, bob, dial, got } = await start();
    dial({ Expires: 10 });
    bob.answer(await bob.next(), 180);
    await host.advance(10_000);
    expect([await got(alice), await got(bob)]).toEqual([[180, 487], ['CANCEL']]);
  });
});

describe('session timers', () => {
  const TIMED = { Supported: 'timer', 'Session-Expires': 120 };

  test('a caller who refreshes is given up when it stops', async () => {
    const { host, alice, bob, call, got } = await start();
    const { a, b } = await call(alice, bob, TIMED, { 'Session-Expires': '900;refresher=uas' });
    expect([a['Session-Expires'], a.Require, b['Session-Expires']]).toEqual(['120;refresher=uac', 'timer', '120']);
    await host.advance(60_000);
    alice.follow(a, 'UPDATE', TIMED);
    await alice.next({ code: 200, 'Session-Expires': '120;refresher=uac' });
    await host.advance(87_000);
    expect(await got(alice)).toEqual([]);
    await host.advance(1000);
    expect([await got(alice), await got(bob)]).toEqual([['BYE'], ['BYE']]);
  });

  test('peers that know no timer are refreshed, by UPDATE or else by re-INVITE, until one has gone', async () => {
    const { host, alice, bob, call, got } = await start();
    await call(alice, bob, { Allow: 'INVITE, UPDATE' });
    for (const code of [200, 481]) {
      await host.advance(300_000);
      alice.answer(await alice.next({ method: 'UPDATE', 'Session-Expires': '600;refresher=uac', body: '' }), 200);
      bob.answer(await bob.next({ method: 'INVITE', body: sdp('a'), 'Content-Type': 'application/sdp' }), code);
      await bob.next({ method: 'ACK' });
    }
    expect(await got(alice)).toEqual(['BYE']);
  });

  test('a refresh that gets only a provisional response ends the call', async () => {
    const { host, alice, bob, call, got, nothingLeft } = await start();
    await call(alice, bob, { ...TIMED, 'Session-Expires': 9000 }, { 'Session-Expires': '90;refresher=uac' });
    await host.advance(45_000);
    bob.answer(await bob.next({ method: 'INVITE' }), 100);
    await host.advance(32_500);
    expect([await got(alice), await got(bob)]).toEqual([['BYE'], ['BYE']]);
    await nothingLeft();
  });

  test('the refresh suits the phone that has answered, whatever another has allowed', async () => {
    const { host, alice, bob, dial, registered } = await start();
    const other = await registered('bob@localhost');
    dial({ ...TIMED, 'Session-Expires': 9000 });
    other.answer(await other.next(), 180, { Allow: 'INVITE, UPDATE' });
    await alice.next({ code: 180 });
    bob.answer(await bob.next(), 200, { body: sdp('b'), Allow: 'INVITE', 'Session-Expires': '90;refresher=uac' });
    alice.follow(await alice.next({ code: 200 }), 'ACK');
    await bob.next({ method: 'ACK' });
    await host.advance(45_000);
    await bob.next({ method: 'INVITE', body: sdp('a') });
  });

  test('an interval that is too short gets 422, and ours is raised on one', async () => {
    const { alice, bob, dial } = await start();
    dial({ ...TIMED, 'Session-Expires': 30 });
    await alice.next({ code: 422, 'Min-SE': '90' });
    dial(TIMED);
    bob.answer(await bob.next(), 422, { 'Min-SE': 1800 });
    await bob.next({ method: 'ACK' });
    bob.answer(await bob.next({ CSeq: '2 INVITE', 'Session-Expires': '1800', 'Min-SE': '1800', body: sdp('a') }), 200);
    alice.follow(await alice.next({ code: 200 }), 'ACK');
    await bob.next({ CSeq: '2 ACK' });
  });
});

describe('a refresh that is refused', () => {
  const OURS = { 'Session-Expires': '90;refresher=uac', Allow: 'INVITE, UPDATE' };

  test.each([
    [500, { 'Retry-After': 2 }, '2 UPDATE'],
    [488, {}, '4 UPDATE'],
    [501, {}, '0.5 INVITE'],
  ])('with %d leaves the call up, and is tried again before the peer gives up', async (code, more, retry) => {
    const { host, alice, bob, call, got, watch } = await start();
    await call(alice, bob, { 'Session-Expires': 9000 }, OURS);
    await host.advance(45_000);
    bob.answer(await bob.next({ method: 'UPDATE' }), code, more);
    await host.settle();
    expect((await watch(bob, 4))[0]).toBe(retry);
    expect(await got(alice)).toEqual([]);
  });
});

describe('with the default timers', () => {
  test.each(['a phone', 'a JSIP user'])('%s may ring for three minutes, and the time-out is logged', async (who) => {
    const { host, alice, bob, got } = await start();
    const callee = who === 'a phone' ? bob : await host.connect('carol@localhost');
    alice.start('INVITE', `sip:${callee.user ?? callee.id}`);
    callee.answer(await callee.next(), 180);
    await host.advance(180_000);
    expect([new Set(await got(alice)), await got(callee)]).toEqual([new Set([180]), []]);
    await host.advance(2000);
    expect([(await got(alice)).at(0), (await got(callee)).at(0)]).toEqual([408, 'CANCEL']);
    await host.logged(/a peer has not answered INVITE in time \((sip|jsip)\.prTimer\)/);
  });

  test('an INFO may take 32 s', async () => {
    const { host, alice, bob, call } = await start();
    alice.follow((await call(alice, bob)).a, 'INFO');
    const info = await bob.next({ method: 'INFO' });
    await host.advance(31_000);
    bob.answer(info, 200);
    await alice.next({ code: 200 });
  });
});

describe.each(['sip', 'jsip'])('a %s caller', (protocol) => {
  async function waiting(logic) {
    const scene = await start({ plugins: { p: callPlugin(logic) }, config: { defaultSlp: 'p' } });
    const caller = protocol === 'sip' ? scene.alice : await scene.host.connect('carol@x');
    if (protocol === 'sip') scene.dial();
    else caller.start('INVITE', 'p', { 'Request-URI': 'bob@localhost' });
    return { ...scene, finals: async () => (await scene.got(caller)).filter((code) => code >= 200) };
  }

  test('waits in a queue for as long as the plugin serves it', async () => {
    const { host, bob, finals } = await waiting(
      'async (call) => { await new Promise((done) => setTimeout(done, 600_000)); await call.bridge(); }',
    );
    await host.advance(600_000);
    bob.answer(await bob.next({ method: 'INVITE' }), 200);
    expect(await finals()).toEqual([200]);
  });

  test('waits for a callee whom the plugin rings for longer than prTimer', async () => {
    const { host, bob, finals } = await waiting('(call) => call.bridge({ noAnswerMs: 400_000 })');
    const invite = await bob.next();
    bob.answer(invite, 180);
    await host.advance(399_000);
    bob.answer(invite, 200);
    expect(await finals()).toEqual([200]);
  });

  test('whom the plugin has forgotten is timed out, and the log has the key', async () => {
    const { host, finals } = await waiting('() => new Promise(() => {})');
    await host.advance(181_000);
    expect(await finals()).toEqual([408]);
    await host.logged(new RegExp(`no answer from the plugin in time \\(${protocol}\\.prTimer\\)`));
  });
});
