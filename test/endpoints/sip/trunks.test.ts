import { once } from 'node:events';
import { createServer } from 'node:tls';
import { generate } from 'selfsigned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { ANY, credentials, Phone, startSip } from '../../support/phone.ts';
import { answering } from '../../support/root.ts';

const who = answering(
  `msg.userid + ' ' + msg.getString('P-Asserted-Identity') + Object.keys(msg.rawMsg).filter((name) => /auth/i.test(name))`,
);
const WHO = 'sip:a@localhost;type=who';

describe('trunks', () => {
  async function start() {
    const [carrier, cheap, theirs] = await Promise.all(['c', 'd', 'e'].map((name) => Phone.open(`+1@${name}.test`)));
    const login = { username: 'us', password: 'secret' };
    const trunks = {
      carrier: { address: carrier.place, login },
      cheap: { address: cheap.place, domains: ['cheap.test'] },
      pbx: { password: 'pbx-secret' },
    };
    const dialPlan = [
      { prefix: '+', trunk: 'carrier' },
      { prefix: '+49', trunk: 'cheap', strip: 3, prepend: '0' },
      { prefix: '7', trunk: 'pbx' },
    ];
    const acme = {
      domains: ['acme.test'],
      sip: { trunks: { own: { address: theirs.place } }, dialPlan: [{ prefix: '9', trunk: 'own' }] },
    };
    const scene = await startSip({
      shipped: ['b2bua', '@acme/b2bua'],
      plugins: { who, '@acme/who': answering(`'acme ' + msg.userid`) },
      sip: { trunks, dialPlan, users: { '+495': 'x' } },
      config: { tenants: { acme } },
    });
    for (const each of [carrier, cheap, theirs]) scene.join(each);
    return { ...scene, carrier, cheap, theirs, alice: await scene.host.connect('alice@x') };
  }

  test('are known by address or by password, each to its own tenant', async () => {
    const { phone, carrier, theirs } = await start();
    const identity = { 'P-Asserted-Identity': '"A" <sip:+2@c.test>, <tel:+2>' };
    expect((await carrier.ask('MESSAGE', WHO, identity)).body).toBe('trunk:carrier +2@c.test, tel:+2');
    expect((await theirs.ask('MESSAGE', WHO)).body).toBe('acme trunk:own');
    const stranger = await phone('+1@c.test');
    expect((await stranger.ask('MESSAGE', WHO, { Via: carrier.via() })).code).toBe(407);
    stranger.username = 'pbx';
    expect((await stranger.ask('MESSAGE', WHO, { password: 'pbx-secret' })).body).toBe('trunk:pbx undefined');
  });

  test('at one address cannot pass for each other on a connection', async () => {
    const { phone, theirs } = await start();
    const stranger = await phone('+1@c.test', { transport: 'tcp' });
    expect((await stranger.ask('MESSAGE', WHO, { Via: theirs.via().replace('UDP', 'TCP') })).code).toBe(407);
  });

  test('reach their own tenant’s users at the host’s address, and get no call back that nobody has taken', async () => {
    const { host, carrier, theirs } = await start();
    const dave = await host.connect('dave@acme.test');
    theirs.start('MESSAGE', 'sip:dave@127.0.0.1');
    await dave.next({ 'Request-URI': 'dave@acme.test' });
    expect(await carrier.ask('INVITE', 'sip:+4420@127.0.0.1')).toMatchObject({ code: 480, Reason: /No user/ });
  });

  test('a proxy and the server behind it may both challenge', async () => {
    const { carrier, alice } = await start();
    alice.start('MESSAGE', undefined, { 'Request-URI': 'tel:+1' });
    carrier.answer(await carrier.next(), 407, { 'Proxy-Authenticate': 'Digest realm="p", nonce="n"' });
    carrier.answer(await carrier.next(), 401, { 'WWW-Authenticate': 'Digest realm="u", nonce="n"' });
    await carrier.next({ 'Proxy-Authorization': /realm="p"/, Authorization: /realm="u"/ });
  });

  test('take numbers by the longest prefix, and what is addressed to them', async () => {
    const { phone, carrier, cheap, alice } = await start();
    const pbx = Object.assign(await phone('pbx@localhost', { password: 'pbx-secret' }));
    await pbx.register();
    for (const [uri, trunk, wanted, Router] of [
      ['tel:+44-20', carrier, { uri: `sip:+4420@${carrier.place};user=phone`, To: /^<sip:\+4420@/ }],
      ['+4930@localhost', cheap, { uri: 'sip:030@cheap.test;user=phone' }],
      ['tel:71', pbx, { uri: `sip:71@${pbx.place}` }],
      ['ivr@cheap.test', cheap, { uri: 'sip:ivr@cheap.test' }],
      [
        'bob@far.test',
        carrier,
        { uri: 'sip:bob@far.test', Route: `<sip:${carrier.place};lr>` },
        `x, sip:${carrier.place}`,
      ],
    ]) {
      alice.start('MESSAGE', undefined, { 'Request-URI': uri, Router });
      trunk.answer(await trunk.next(wanted), 200);
      await alice.next({ Code: 200 });
    }
  });

  test('a plugin reaches nothing but its own tenant’s users and trunks', async () => {
    const { host, phone, carrier, cheap, theirs, alice, got } = await start();
    const [outsider, mallory] = [await phone('x@x'), await host.connect('mallory@acme.test')];
    const user = await phone('+495@localhost', { password: 'x' });
    const code = async (party, uri) => (await party.ask(undefined, '', { 'Request-URI': uri })).Code;
    for (const uri of [
      `x@${outsider.place}`,
      `x@${theirs.place}`,
      'tel:91',
      '+4930@far.test',
      'tel:+495',
      'sips:a@cheap.test',
    ])
      expect(await code(alice, uri), uri).toBe(480);
    await user.register();
    for (const uri of ['tel:+4420', '+4420@localhost', `x@${carrier.place}`, '+495@localhost', 'trunk:carrier@x'])
      expect(await code(mallory, uri), uri).toBe(480);
    for (const each of [outsider, carrier, cheap, theirs, user]) expect(await got(each)).toEqual([]);
    await expect(host.connect('trunk:carrier')).rejects.toThrow(/400/);
  });

  test('a challenge is answered with the login, once; the caller never sees one', async () => {
    const { carrier, alice } = await start();
    const challenge = {
      'WWW-Authenticate':
        'Digest realm="r", nonce="n", algorithm=AKAv1-MD5\nDigest realm="r", nonce="n", algorithm=SHA-256, qop="auth-int,auth"',
    };
    alice.start('MESSAGE', undefined, { 'Request-URI': 'tel:+1' });
    carrier.answer(await carrier.next(), 401, challenge);
    const again = await carrier.next({
      CSeq: '2 MESSAGE',
      Authorization: /^Digest username="us".*algorithm=SHA-256, qop=auth, nc=00000001$/,
    });
    const cnonce = /cnonce="(\w+)"/.exec(again.Authorization)[1];
    const right = credentials('realm="r" nonce="n" algorithm=SHA-256', again, 'us', 'secret', '00000001', cnonce);
    expect(again.Authorization).toContain(/response="\w+"/.exec(right)[0]);
    carrier.answer(again, 401, challenge);
    await alice.next({ Code: 403, 'WWW-Authenticate': undefined });
  });

  test('over TLS, the certificate has to be right', async () => {
    const [ours, other] = await Promise.all(
      [1, 2].map(() => generate([{ name: 'commonName', value: 'localhost' }], { keySize: 2048 })),
    );
    const carrier = new Phone('c@c.test', 'tls');
    const server = createServer({ cert: other.cert, key: other.private }, (socket) => carrier.use(socket));
    await once(server.listen(0, 'localhost'), 'listening');
    onTestFinished(() => (server.close(), carrier.ws?.terminate()));
    const trunks = { c: { address: `localhost:${server.address().port}`, transport: 'tls' } };
    const { host, settings } = await startSip({
      sip: {
        tls: ANY,
        certificate: { cert: 'cert.pem', key: 'key.pem' },
        trunks,
        dialPlan: [{ prefix: '', trunk: 'c' }],
      },
      files: { 'cert.pem': ours.cert, 'key.pem': ours.private, 'ca.pem': other.cert },
    });
    const alice = await host.connect('alice@x');
    expect(await alice.ask(undefined, '', { 'Request-URI': 'tel:1' })).toMatchObject({ Code: 503 });
    await host.logged(/cannot reach a SIP peer: self-signed/);
    await host.reload({ ...settings, sip: { ...settings.sip, ca: 'ca.pem' } });
    alice.start('MESSAGE', undefined, { 'Request-URI': 'tel:1' });
    carrier.answer(await carrier.next({ Via: /^SIP\/2.0\/TLS/ }), 200);
    await alice.next({ Code: 200 });
  });
});
