import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { readParty } from '../../../sandbox/contract/protocol/address.ts';
import { Phone, startSip } from '../../support/phone.ts';
import { answering } from '../../support/root.ts';

const SPELLINGS = [
  'tel:+44-2071',
  'tel:+44(20)7.1;ext=',
  'tel:2071;phone-context=+44',
  'sip:+442071@localhost',
  'sip:%2B442071@LOCALHOST',
  'sip:+442071;npdi;rn=+4499@localhost;user=phone',
  'sip:02071;phone-context=+44@localhost;user=phone',
];

describe('an address', () => {
  const keyOf = (text) => readParty(text, 'home.test')?.key;

  test.each([
    ...[...SPELLINGS, '+442071', '+44 20 71', '"A <b>" <sips:+442071@far.test:5061>;tag=1'].map((each) => [
      each,
      '+442071',
    ]),
    ['tel:00331;phone-context=+44', '+331'],
    ['tel:061;phone-context=+39', '+39061'],
    ['201', '201@home.test'],
    ['sip:201@Home.Test:5060;transport=tcp', '201@home.test'],
    ['*98#', '*98#@home.test'],
    ['sip:%62ob@far.test?Subject=x', 'bob@far.test'],
    ['Bob@far.test', 'Bob@far.test'],
    ['sip:a%40b@far.test', 'a%40b@far.test'],
  ])('%s is %s', (text, key) => expect(keyOf(text)).toBe(key));

  test('is as the manual says', () => {
    const page = readFileSync('docs/sip-for-authors.md', 'utf8');
    const rows = /\| text \| `key` \|\n.*?\n(.*?)\n\n/s.exec(page)[1].split('\n');
    for (const texts of rows.map((row) => row.split('`').filter((_, at) => at % 2 === 1)))
      for (const text of texts) expect(readParty(text, 'localhost').key, text).toBe(texts.at(-1));
  });

  test.each(['', 'sip:far.test', 'tel:bob', '+44x', 'two words', 'a@b@c', 'http://x/y'])('%j names nobody', (text) =>
    expect(keyOf(text)).toBeUndefined(),
  );
});

async function start(trunk, plugins) {
  const carrier = await Phone.open('+331@c.test');
  const scene = await startSip({
    plugins,
    sip: {
      trunks: { carrier: { address: carrier.place, domains: ['c.test'], ...trunk } },
      dialPlan: [
        { prefix: '+', trunk: 'carrier' },
        { prefix: '0', trunk: 'carrier', strip: 1, prepend: '+44' },
      ],
    },
  });
  return { ...scene, carrier: scene.join(carrier) };
}

test('each spelling of a number reaches its user, in whichever spelling it has registered', async () => {
  const { host, carrier, phone } = await start();
  const [desk, browser] = [await phone('+442071@localhost'), await host.connect('+442072@localhost')];
  expect((await desk.register({ To: '<sip:%2B44-2071@localhost;user=phone>' })).code).toBe(200);
  for (const uri of SPELLINGS) {
    carrier.start('MESSAGE', uri, { body: uri });
    desk.answer(await desk.next({ body: uri }), 200);
    carrier.start('MESSAGE', uri.replace('1', '2'), { body: uri });
    browser.answer(await browser.next({ Body: uri }), 200);
  }
});

test('an author compares addresses as the host does', async () => {
  const source = `import { normaliseAddress } from 'slphost/rtclib';\n${answering(`normaliseAddress(msg.body)?.key ?? 'nobody'`)}`;
  const { host } = await start({}, { key: source });
  const alice = await host.connect('alice@x');
  const keys = [];
  for (const text of [SPELLINGS[5], 'sip:201@127.0.0.1', '201', 'two words'])
    keys.push((await alice.ask('key', text)).Body);
  expect(keys).toEqual(['+442071', '201@localhost', '201@localhost', 'nobody']);
});

test("the names and parameters of a carrier's identities pass through", async () => {
  const { carrier, registered } = await start();
  const bob = await registered('bob@localhost');
  const identity = '"Dupont, J" <sip:+331;verstat=TN-Validation-Passed@c.test;user=phone>, <tel:1;phone-context=+33>';
  carrier.start('INVITE', 'sip:bob@localhost', {
    From: '"Dupont" <sip:+331@c.test;user=phone;verstat=TN-Validation-Passed>;tag=1',
    'P-Asserted-Identity': identity,
  });
  await bob.next({
    From: /^"Dupont" <sip:\+331@c.test;.*verstat=TN-Validation-Passed/,
    'P-Asserted-Identity': identity,
  });
});

test("a carrier gets the dial plan's number in To", async () => {
  const { carrier, phone } = await start();
  (await phone('alice@localhost')).start('INVITE', 'sip:020-71@localhost');
  await carrier.next({ uri: 'sip:+442071@c.test;user=phone', To: '<sip:+442071@c.test;user=phone>' });
});

describe.each([
  ['the dial plan', () => 'sip:+4499@localhost'],
  ['its domain', () => 'sip:+4499@c.test'],
  ['its address', (carrier) => `sip:4499@${carrier.place}`],
])("a trunk's call that %s leads back to it", (_, uriOf) => {
  test('is refused', async () => {
    const { carrier } = await start();
    expect((await carrier.ask('INVITE', uriOf(carrier))).code).toBe(480);
  });

  test('goes back with hairpin', async () => {
    const { carrier } = await start({ hairpin: true });
    carrier.start('INVITE', uriOf(carrier));
    await carrier.next({ method: 'INVITE', uri: /4499@/ });
  });
});
