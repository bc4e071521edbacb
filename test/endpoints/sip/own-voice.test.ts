/** What a B2BUA says for itself, where a proxy would pass on what it has heard. */
import { expect, test } from 'vitest';
import { Phone, sdp, startSip } from '../../support/phone.ts';

async function start(options) {
  const carrier = await Phone.open('+331@c.test');
  const trunks = { carrier: { address: carrier.place, login: { username: 'us', password: 'secret' } } };
  const scene = await startSip({ sip: { trunks, dialPlan: [{ prefix: '+', trunk: 'carrier' }] }, ...options });
  const [alice, bob] = [await scene.phone('alice@localhost'), await scene.registered('bob@localhost')];
  return { ...scene, carrier: scene.join(carrier), alice, bob };
}

test('Allow and Supported name only what the leg can carry', async () => {
  const { alice, bob, call } = await start();
  const claims = { Allow: 'INVITE, ACK, BYE, PUBLISH, INFO', Supported: 'gruu, precondition, timer' };
  for (const message of Object.values(await call(alice, bob, claims, claims))) {
    expect(message.Allow.split(', ').sort()).toEqual([
      'ACK',
      'BYE',
      'CANCEL',
      'INFO',
      'INVITE',
      'PRACK',
      'REFER',
      'UPDATE',
    ]);
    expect(message.Supported).toBe('100rel, timer, replaces, norefersub');
  }
});

test("a phone's 503 reaches a carrier as 500, and a carrier's reaches a phone as it is", async () => {
  const { alice, bob, carrier } = await start();
  carrier.start('INVITE', 'sip:bob@localhost');
  bob.answer(await bob.next(), 503, { 'Retry-After': 300 });
  expect((await carrier.next({ code: 500 }))['Retry-After']).toBeUndefined();
  alice.start('INVITE', 'tel:+1');
  carrier.answer(await carrier.next(), 503);
  expect((await alice.next({ code: 503 })).text).not.toMatch(/Unavailable:/);
});

test.each(['sip:ping@localhost', 'sip:+4420@localhost', 'sip:c.test', 'sip:us@192.0.2.1:5060'])(
  "a carrier's ping for %s gets 200",
  async (uri) => {
    const { carrier } = await start();
    expect(await carrier.ask('OPTIONS', uri)).toMatchObject({ code: 200, Allow: /INVITE/ });
  },
);

test('an OPTIONS with no hops left gets 200, and one for a registered phone is put to that phone', async () => {
  const { alice, bob, carrier } = await start();
  expect((await alice.ask('OPTIONS', 'sip:bob@localhost', { 'Max-Forwards': 0 })).code).toBe(200);
  carrier.start('OPTIONS', 'sip:bob@localhost');
  bob.answer(await bob.next({ method: 'OPTIONS' }), 486);
  await carrier.next({ code: 486 });
});

test.each([
  ['MESSAGE', 481, []],
  ['MESSAGE', 408, []],
  ['OPTIONS', 481, []],
  ['INFO', 405, []],
  ['INFO', 481, ['BYE']],
])('within a call, %s that gets %d ends only the usage that it concerns', async (method, code, after) => {
  const { alice, bob, call, got } = await start();
  alice.follow((await call(alice, bob)).a, method, { body: 'text' });
  bob.answer(await bob.next({ method }), code);
  expect(await got(alice)).toEqual([code, ...after]);
});

test.each([
  [200, 'SIP;cause=200;text="Call completed elsewhere"'],
  [603, 'SIP;cause=603'],
])('when one member of a group sends %d, the others are told so', async (code, Reason) => {
  const { alice, bob, registered } = await start({
    shipped: ['b2bua', 'hunt-group'],
    files: { 'conf/hunt-group/groups.yaml': 'desk: { members: [bob, 201], inTurn: false }' },
  });
  const other = await registered('201@localhost');
  alice.start('INVITE', 'sip:desk@localhost;type=hunt-group', { body: sdp('a') });
  other.answer(await other.next(), 180);
  await alice.next({ code: 180 });
  bob.answer(await bob.next(), code, code === 200 ? { body: sdp('b') } : {});
  await other.next({ method: 'CANCEL', Reason });
});

test('the nonce count rises with each request, also from one call to the next', async () => {
  const { alice, carrier } = await start();
  const challenge = { 'Proxy-Authenticate': 'Digest realm="c", nonce="n", qop="auth"' };
  const counts = [];
  const answer = async (code, more) => {
    const invite = await carrier.next({ method: 'INVITE' });
    counts.push(/nc=(\w+)/.exec(invite['Proxy-Authorization'])?.[1]);
    carrier.answer(invite, code, more);
    await carrier.next({ method: 'ACK' });
  };
  for (const number of ['tel:+1', 'tel:+2']) {
    alice.start('INVITE', number);
    await answer(407, challenge);
    await answer(422, { 'Min-SE': 1800 });
    await answer(486);
  }
  expect(counts).toEqual([undefined, '00000001', '00000002', undefined, '00000003', '00000004']);
});
