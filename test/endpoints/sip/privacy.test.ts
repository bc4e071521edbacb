import { describe, expect, test } from 'vitest';
import { Phone, sdp, startSip } from '../../support/phone.ts';

const SECRET = /alice|2079460000/i;
const IDENTITIES = {
  'P-Asserted-Identity': '"Alice" <sip:+442079460000@c.test>',
  'P-Preferred-Identity': '<sip:alice@localhost>',
  'Remote-Party-ID': '<sip:alice@localhost>;party=calling',
  'Call-Info': '<http://example.com/alice.jpg>;purpose=icon',
};
const ANONYMOUS = '"Anonymous" <sip:anonymous@anonymous.invalid>;tag=a';
const WAYS = [
  ['Privacy: id', { Privacy: 'id' }],
  ['Privacy: header;user', { privacy: 'header;user' }],
  ['an anonymous From', { From: ANONYMOUS }],
];

async function start() {
  const carrier = await Phone.open('c@c.test');
  const scene = await startSip({
    sip: { trunks: { carrier: { address: carrier.place } }, dialPlan: [{ prefix: '+', trunk: 'carrier' }] },
  });
  return { ...scene, carrier: scene.join(carrier), alice: await scene.phone('alice@localhost') };
}

describe.each(WAYS)('a caller who withholds with %s', (_, asking) => {
  test('is named in no message to a phone, though only the INVITE has asked', async () => {
    const { alice, registered } = await start();
    const bob = await registered('bob@localhost');
    const seen = [];
    const hears = async (wanted) => (seen.push(await bob.next(wanted)), seen.at(-1));

    const cancelled = alice.start('INVITE', 'sip:bob@localhost', { ...IDENTITIES, ...asking });
    const first = await hears({ method: 'INVITE' });
    bob.answer(first, 180);
    await alice.next({ code: 180 });
    alice.related(cancelled, 'CANCEL', IDENTITIES);
    bob.answer(await hears({ method: 'CANCEL' }), 200);
    bob.answer(first, 487);
    await hears({ method: 'ACK' });
    await alice.next({ code: 200 });
    await alice.next({ code: 487 });

    alice.start('INVITE', 'sip:bob@localhost', { ...IDENTITIES, ...asking, body: sdp('a') });
    const b = await hears({ method: 'INVITE', From: /^"Anonymous" <sip:anonymous@anonymous.invalid>/ });
    bob.answer(b, 200, { body: sdp('b') });
    const a = await alice.next({ code: 200 });
    alice.follow(a, 'ACK', IDENTITIES);
    await hears({ method: 'ACK' });
    bob.follow(b, 'INFO');
    alice.answer(await alice.next({ method: 'INFO' }), 200, IDENTITIES);
    await hears({ code: 200 });
    alice.follow(a, 'BYE', IDENTITIES);
    await hears({ method: 'BYE' });
    expect(seen.map(({ text }) => text).filter((text) => SECRET.test(text))).toEqual([]);
  });

  test('is named in no message to a JSIP user', async () => {
    const { host, alice } = await start();
    const bob = await host.connect('bob@localhost');
    alice.start('INVITE', 'sip:bob@localhost', { ...IDENTITIES, ...asking, 'Call-ID': 'c', body: sdp('a') });
    const invite = await bob.next({ Type: 'INVITE', From: 'anonymous@anonymous.invalid' });
    bob.answer(invite, 200, { Body: sdp('b') });
    const a = await alice.next({ code: 200 });
    alice.follow(a, 'ACK', IDENTITIES);
    alice.follow(a, 'BYE', IDENTITIES);
    const seen = [invite, await bob.next({ Type: 'ACK' }), await bob.next({ Type: 'BYE' })];
    expect(JSON.stringify(seen)).not.toMatch(SECRET);
  });

  test('is named to a trunk, which is asked to withhold it', async () => {
    const { alice, carrier } = await start();
    alice.start('INVITE', 'tel:+4420', asking);
    const invite = await carrier.next({ 'P-Asserted-Identity': /<sip:(alice|anonymous)@/ });
    expect(invite.Privacy).toMatch(/id|header/);
  });
});

test('a JSIP caller can withhold, from a phone and from a JSIP user', async () => {
  const { host, registered } = await start();
  const [alice, bob, carol] = [
    await host.connect('alice@x'),
    await registered('bob@localhost'),
    await host.connect('carol@x'),
  ];
  for (const to of ['bob@localhost', 'carol@x'])
    alice.start('MESSAGE', undefined, { 'Request-URI': to, To: to, DialogueID: `d-${to[0]}`, Privacy: 'id' });
  expect((await bob.next()).text).not.toMatch(SECRET);
  expect(JSON.stringify(await carol.next())).not.toMatch(SECRET);
});

test("a carrier's withheld caller reaches the plugin, and not the phone", async () => {
  const { carrier, registered } = await start();
  const bob = await registered('bob@localhost');
  carrier.start('INVITE', 'sip:bob@localhost', { ...IDENTITIES, From: ANONYMOUS, Privacy: 'id' });
  expect((await bob.next({ method: 'INVITE' })).text).not.toMatch(SECRET);
});

test('a callee who withholds is not named in its responses, and a caller who does not is shown', async () => {
  const { alice, registered, call } = await start();
  const bob = await registered('bob@localhost');
  const { a, b } = await call(alice, bob, { Privacy: 'none' }, { Privacy: 'id', 'P-Asserted-Identity': '<tel:+441>' });
  expect([a['P-Asserted-Identity'], b['P-Asserted-Identity']]).toEqual([undefined, '<sip:alice@localhost>']);
});
