import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { ANY, credentials, startSip } from '../../support/phone.ts';
import { answering } from '../../support/root.ts';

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
    expect(await (await host.api('/slphost/v1/tenants/default/registrations')).json()).toEqual([
      { userid: 'alice@localhost', contacts: ['sip:a@127.0.0.1:2'] },
    ]);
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
    for (let guess = 0; guess < 10; guess++) expect(await code(alice, { password: 'wrong' })).toBe(403);
    expect(await code(alice, { password: 'pässword' })).toBe(503);
    const neighbour = await phone('+49@localhost', { password: 'other' });
    expect(await code(neighbour)).toBe(200);
    expect((await neighbour.ask('MESSAGE', WHO, { From: '<sip:alice@localhost>;tag=1' })).code).toBe(403);
    await host.advance(6000);
    alice.username = 'alice@localhost';
    expect(await code(alice, { password: 'pässword' })).toBe(200);
    expect([
      await host.metric('access_refusals_total', { port: 'sip' }),
      await host.metric('sip_transactions'),
    ]).toEqual([14, 2]);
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
