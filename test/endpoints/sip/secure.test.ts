import { generate } from 'selfsigned';
import { expect, test } from 'vitest';
import { ANY, Phone, sdp, startSip } from '../../support/phone.ts';

const { cert, private: key } = await generate([{ name: 'commonName', value: 'localhost' }], { keySize: 2048 });

async function start() {
  const carrier = await Phone.open('c@c.test');
  const scene = await startSip({
    sip: {
      tls: ANY,
      certificate: { cert: 'cert.pem', key: 'key.pem' },
      trunks: { carrier: { address: carrier.place, domains: ['c.test'] } },
      dialPlan: [{ prefix: '+', trunk: 'carrier' }],
    },
    files: { 'cert.pem': cert, 'key.pem': key },
  });
  const secure = { transport: 'tls', ca: cert };
  return { ...scene, secure, carrier: scene.join(carrier), alice: await scene.phone('alice@localhost', secure) };
}

test.each([
  ['a trunk by its domain', 'sips:bob@c.test'],
  ['a trunk by the dial plan', 'sips:+4420@localhost'],
  ['a phone on UDP', 'sips:bob@localhost'],
  ['a JSIP user without TLS', 'sips:carol@localhost'],
])('a sips: call does not go in the clear to %s', async (_, uri) => {
  const { host, alice, carrier, registered, got } = await start();
  const others = [carrier, await registered('bob@localhost'), await host.connect('carol@localhost')];
  expect((await alice.ask('INVITE', uri, { body: sdp('a') })).code).toBeGreaterThanOrEqual(480);
  for (const other of others) expect(await got(other)).toEqual([]);
});

test("a sips: call rings only a user's contacts on TLS, and its dialogue stays there", async () => {
  const { host, alice, registered, secure, got } = await start();
  const [clear, bob] = [await registered('bob@localhost'), await registered('bob@localhost', secure)];
  alice.start('INVITE', 'sips:bob@localhost', { body: sdp('a') });
  bob.answer(await bob.next({ method: 'INVITE' }), 200, { body: sdp('b'), Contact: `<${clear.contact}>` });
  const a = await alice.next({ code: 200, Contact: /^<sips:/ });
  alice.follow(a, 'ACK');
  alice.follow(a, 'BYE');
  await host.settle();
  expect([await got(bob), await got(clear)]).toEqual([['ACK', 'BYE'], []]);
});
