import { once } from 'node:events';
import { createServer } from 'node:tls';
import { generate } from 'selfsigned';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { parseConfig } from '../../src/config/load.ts';
import { ANY, credentials, Phone, sdp, startSip } from '../support/phone.ts';
import { answering } from '../support/root.ts';

const who = answering(
  `msg.userid + ' ' + msg.getString('P-Asserted-Identity') + Object.keys(msg.rawMsg).filter((name) => /auth/i.test(name))`,
);
const WHO = 'sip:a@localhost;type=who';

describe('the registrar', () => {
  test('adds, lists, refreshes, expires and removes contacts', async () => {
    const { host, phone } = await startSip();
    const alice = await phone('alice@localhost');
    const contacts = async (more) => (await alice.register({ 'Call-ID': 'r', ...more })).Contact?.split('\n');
    expect(
      await contacts({ Contact: '<sip:a@127.0.0.1:1>;expires=10;q=0.5, sip:a@127.0.0.1:2', Expires: 99_999 }),
    ).toEqual(['<sip:a@127.0.0.1:2>;expires=3600', '<sip:a@127.0.0.1:1>;expires=10;q=0.5']);
    await host.advance(10_000);
    expect(await contacts({ Contact: undefined })).toEqual(['<sip:a@127.0.0.1:2>;expires=3590']);
    expect(await alice.register({ 'Call-ID': 'r', Contact: 'sip:a@127.0.0.1:2', cseq: 1 })).toMatchObject({
      code: 500,
    });
    const device = (port) => ({ Contact: `<sip:a@127.0.0.1:${port}>;+sip.instance="<urn:uuid:1>"` });
    await contacts(device(3));
    expect(await contacts(device(4))).toEqual([
      `${device(4).Contact};expires=3600`,
      '<sip:a@127.0.0.1:2>;expires=3590',
    ]);
    expect(await contacts({ ...device(4), Expires: 0 })).toHaveLength(1);
    for (const Contact of ['*', 'nonsense', '<tel:1>'])
      expect(await alice.register({ Contact })).toMatchObject({ code: 400 });
    expect(await contacts({ Contact: '*', Expires: 0 })).toBeUndefined();
    expect([await host.metric('sip_contacts'), await host.metric('tenant_users')]).toEqual([0, 0]);
  });

  test('keeps the newest contacts of a user, and only so many users', async () => {
    const { phone, registered } = await startSip({ config: { clients: { contacts: 2, users: 1 } } });
    for (let count = 0; count < 2; count++) await registered('alice@localhost');
    const last = await phone('alice@localhost');
    expect((await last.register()).Contact).toMatch(new RegExp(`^<${last.contact}>[^\n]*\n[^\n]*$`));
    expect(await (await phone('bob@localhost')).register()).toMatchObject({ code: 503 });
  });

  test.each(['udp', 'tcp'])('reaches a phone behind NAT down its own %s flow', async (transport) => {
    const { host, phone, call, got } = await startSip();
    const [alice, bob] = [await phone('alice@localhost'), await phone('bob@localhost', { transport })];
    Object.defineProperty(bob, 'place', { value: '127.0.0.2:5060' });
    await bob.register({ Via: bob.via().replace(';rport', '') });
    const { a, b } = await call(alice, bob);
    expect(b.uri).toBe('sip:bob@127.0.0.2:5060');
    alice.follow(a, 'BYE');
    bob.answer(await bob.next({ method: 'BYE' }), 200);
    await host.advance(25_000);
    expect(await got(bob)).toEqual(transport === 'udp' ? ['CRLF'] : []);
  });

  test('reaches a user through the proxy in its Path', async () => {
    const { phone } = await startSip();
    const [alice, proxy] = [await phone('alice@localhost'), await phone('bob@localhost')];
    const Path = `<sip:${proxy.place};lr>`;
    expect(await proxy.register({ Contact: '<sip:bob@far.test>', Path, Supported: 'path' })).toMatchObject({ Path });
    alice.start('MESSAGE', 'sip:bob@localhost');
    await proxy.next({ uri: 'sip:bob@far.test', Route: Path });
  });
});

describe('digest authentication', () => {
  const start = (sip, config) =>
    startSip({ plugins: { who }, sip: { users: { alice: 'pässword', '+49': 'other' }, ...sip }, config });

  test.each([0, 1])('takes either algorithm (%d), and no credentials twice', async (index) => {
    const { host, phone } = await start({ digest: ['MD5', 'SHA-256'] });
    const alice = await phone('alice@127.0.0.1');
    const request = alice.start('MESSAGE', WHO, {
      From: '<sip:anonymous@anonymous.invalid>;tag=1',
      'p-asserted-identity': '<sip:boss@x>',
    });
    const challenges = (await alice.next({ code: 407 }))['Proxy-Authenticate'].split('\n');
    expect(challenges).toMatchObject([/^Digest realm="localhost", .*qop="auth", algorithm=MD5$/, /algorithm=SHA-256$/]);
    const again = (nc) =>
      alice.retry(request, { 'Proxy-Authorization': credentials(challenges[index], request, 'alice', 'pässword', nc) });
    const stale = { code: 407, 'Proxy-Authenticate': /stale=true/ };
    again('00000001');
    await alice.next({ code: 200, body: 'alice@localhost alice@localhost' });
    again('00000001');
    await alice.next(stale);
    again('00000002');
    await alice.next({ code: 200 });
    await host.advance(300_000);
    again('00000003');
    await alice.next(stale);
  });

  test('refuses a wrong password, an unknown user and another’s address, and slows down guessing', async () => {
    const { host, phone } = await start({ digest: ['SHA-256'] });
    const [alice, eve] = [await phone('alice@localhost'), await phone('eve@localhost')];
    const code = async (party, more) => (await party.register(more)).code;
    expect(await code(alice)).toBe(401);
    expect(await code(alice, { password: 'pässword', To: '<sip:+49@localhost>' })).toBe(403);
    expect(await code(eve, { password: 'x' })).toBe(403);
    for (let guess = 0; guess < 9; guess++) expect(await code(alice, { password: 'wrong' })).toBe(403);
    expect(await code(alice, { password: 'pässword' })).toBe(503);
    await host.advance(6000);
    alice.username = 'alice@localhost';
    expect(await code(alice, { password: 'pässword' })).toBe(200);
    expect([
      await host.metric('access_refusals_total', { port: 'sip' }),
      await host.metric('sip_transactions'),
    ]).toEqual([12, 1]);
    expect(JSON.stringify(host.lines)).not.toMatch(/pässword|nonce/);
  });

  test('a user whose password is taken away is registered no longer, and its call goes on', async () => {
    const { host, settings, phone, registered, got } = await start();
    const [bob, alice] = [await host.connect('bob@x'), await registered('alice@localhost', { password: 'pässword' })];
    const invite = bob.start('INVITE', undefined, { 'Request-URI': 'alice@localhost' });
    alice.answer(await alice.next(), 200);
    await bob.next({ Code: 200 });
    await host.reload({ ...settings, sip: { ...settings.sip, users: { alice: 'new' } } });
    expect(await bob.ask(undefined, '', { 'Request-URI': 'alice@localhost' })).toMatchObject({ Code: 480 });
    bob.follow(invite, 'BYE', 2);
    expect(await got(alice)).toEqual(['ACK', 'BYE']);
    expect(await (await phone('alice@localhost', { password: 'new' })).register()).toMatchObject({ code: 200 });
  });

  test('where JSIP needs a token, SIP takes nobody’s word', async () => {
    const { phone } = await startSip({ config: { auth: { jwt: { secret: 'x'.repeat(32) } } } });
    expect(await (await phone('alice@localhost')).register()).toMatchObject({ code: 403 });
  });

  test('with none, a foreign web page cannot connect', async () => {
    const { portOf } = await startSip({ sip: { ws: ANY } });
    const refusal = async (...rest) =>
      (await once(new WebSocket(`ws://127.0.0.1:${portOf('ws')}`, ...rest), 'error'))[0].message;
    expect(await refusal('sip', { origin: 'https://evil.test' })).toMatch(/403/);
    expect(await refusal('chat')).toMatch(/400/);
  });
});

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

  test('take numbers by the longest prefix, and what is addressed to them', async () => {
    const { phone, carrier, cheap, alice } = await start();
    const pbx = Object.assign(await phone('pbx@localhost', { password: 'pbx-secret' }));
    await pbx.register();
    for (const [uri, trunk, wanted, Router] of [
      ['tel:+44-20', carrier, { uri: `sip:+4420@${carrier.place};user=phone`, To: '<tel:+44-20>' }],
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

describe('limits', () => {
  test('a tenant whose transactions fill sipBuffers gets 503, and can still hang up; another is not affected', async () => {
    const tenants = { acme: { domains: ['acme.test'], limits: { sipBuffers: '64KiB' } } };
    const { host, phone, registered, call } = await startSip({
      shipped: ['echo', '@acme/echo', '@acme/b2bua'],
      config: { tenants },
    });
    const [alice, bob] = [await phone('alice@acme.test'), await registered('bob@acme.test')];
    const echo = async (party) => (await party.ask('MESSAGE', 'sip:echo', { body: 'x'.repeat(30_000) })).code;
    const { a } = await call(alice, bob);
    expect([await echo(alice), await echo(alice), await echo(alice), await echo(await phone('carol@x'))]).toEqual([
      200, 200, 503, 200,
    ]);
    alice.follow(a, 'BYE');
    await Promise.all([alice.next({ code: 200 }), bob.next({ method: 'BYE' })]);
    await host.advance(32_000);
    expect(await echo(alice)).toBe(200);
  });

  test('a user is held to clients.messageRate and clients.dialogues', async () => {
    const { host, phone, registered, got } = await startSip({ config: { clients: { messageRate: 2, dialogues: 3 } } });
    const [alice] = [await phone('alice@localhost'), await registered('bob@localhost')];
    const dial = (count) =>
      Array.from({ length: count }, () => alice.start('INVITE', 'sip:bob@localhost', { body: sdp('a') }));
    dial(3);
    await alice.next({ code: 503, Reason: /messageRate/ });
    await host.advance(1000);
    dial(2);
    await alice.next({ code: 503, Reason: /dialogues/ });
    expect(await got(alice)).toEqual([]);
  });

  test('a connection that nobody uses is closed, and that of a registered user is not', async () => {
    const { host, phone, registered } = await startSip();
    const [idle, bob] = [await phone('a@x', { transport: 'tcp' }), await registered('bob@x', { transport: 'tcp' })];
    await host.advance(600_000);
    expect([idle.isClosed, bob.isClosed]).toEqual([true, undefined]);
  });

  test('a message that SIP cannot carry gets 513, and such a response becomes 500', async () => {
    const { host, registered } = await startSip({ plugins: { large: answering(`'x'.repeat(70_000)`) } });
    const [alice, bob] = [await host.connect('alice@x'), await registered('bob@localhost')];
    expect((await alice.ask(undefined, 'x'.repeat(70_000), { 'Request-URI': 'bob@localhost' })).Code).toBe(513);
    for (const method of ['MESSAGE', 'INVITE']) expect((await bob.ask(method, 'sip:large')).code).toBe(500);
    await host.untilTablesEmpty();
  });

  test('a loop through a trunk ends at Max-Forwards', async () => {
    const { phone } = await startSip();
    expect((await (await phone('a@x')).ask('INVITE', 'sip:b@x', { 'Max-Forwards': 0 })).code).toBe(483);
  });
});

describe('the configuration', () => {
  const UDP = 'udp: 127.0.0.1:5060';
  test.each([
    ['sip: { udp: 192.0.2.1:5060 }', /sip.udp is 192.0.2.1:5060, which others can reach, with no authentication/],
    ['auth: none\nsip: { udp: 0.0.0.0:5060 }', /sip.advertise must say/],
    ['sip: { tls: 127.0.0.1:5061 }', /sip.tls needs sip.certificate/],
    ['sip: { aliases: [a] }', /must have an address to listen on/],
    [`sip: { ${UDP}, dialPlan: [{ prefix: +49, trunk: a }] }`, /prefix must be digits in quotes/],
    [`sip: { ${UDP}, dialPlan: [{ prefix: '1', trunk: a }] }`, /names a, which is not one of these trunks/],
    [`sip: { ${UDP}, trunks: { a: {} } }`, /must have an address, from or a password/],
    [`sip: { ${UDP}, trunks: { a: { from: [a.test] } } }`, /from.0 must be an IP address/],
    [`sip: { ${UDP}, trunks: { a: { address: a.test:1, transport: tcp } } }`, /must listen on sip.tcp/],
    [`sip: { ${UDP}, trunks: { a: { address: 10.0.0.1:1 }, b: { from: [10.0.0.1:1] } } }`, /so is sip.trunks.a/],
    [
      `sip: { ${UDP} }\ntenants: { a: { domains: [a.test], sip: { users: { boss@localhost: x } } } }`,
      /not a domain of the tenant a/,
    ],
    [`sip: { ${UDP}, users: { a: x, a@localhost: y } }`, /the same user name as sip.users.a/],
    [`sip: { ${UDP}, users: { a: 0123 } }`, /sip.users.a must be text/],
  ])('refuses %s', (text, problem) => {
    expect(() => parseConfig(text)).toThrow(problem);
  });

  test('keeps a user that looks like a number as it is written', () => {
    const { users } = parseConfig('sip: { udp: 192.0.2.1:5060, users: { +4930: a, 007: b } }').sip;
    expect(Object.keys(users)).toEqual(['+4930', '007']);
  });
});
