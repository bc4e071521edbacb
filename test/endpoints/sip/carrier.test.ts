import { once } from 'node:events';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { slphost } from '../../support/command.ts';
import { startDns } from '../../support/dns.ts';
import { freePort } from '../../support/peers.ts';
import { credentials, Phone, sdp, startSip } from '../../support/phone.ts';

const login = { username: 'account', password: 'secret' };
const NUMBER = 'sip:+4420@localhost';

/** A trunk with two servers. `keysOf` gives its keys. */
async function start(keysOf = () => ({}), { dns, ...sip } = {}) {
  const [first, second] = await Promise.all([1, 2].map(() => Phone.open('+1@carrier.test')));
  const carrier = { address: [first.place, second.place], ...(await keysOf(first, second)) };
  const nameServers = dns && [await startDns(dns(first, second))];
  const scene = await startSip({
    sip: { trunks: { carrier }, dialPlan: [{ prefix: '+', trunk: 'carrier' }], dns: nameServers, ...sip },
  });
  const alice = await scene.registered('alice@localhost');
  return {
    ...scene,
    alice,
    first: scene.join(first),
    second: scene.join(second),
    dial: (more) => alice.start('INVITE', NUMBER, { body: sdp('a'), ...more }),
    state: async () => (await (await scene.host.api('/slphost/v1/trunks')).json())[0],
  };
}

describe('registration', () => {
  const registering = (more) => start(({ place }) => ({ address: place, register: true, login, ...more }));

  test('answers the challenge, is refreshed in time, and is withdrawn at the end', async () => {
    const { host, first, got, state } = await registering({ domains: ['carrier.test'] });
    const challenge = 'Digest realm="c", nonce="n", algorithm=MD5, qop="auth"';
    const bare = await first.next({ method: 'REGISTER', uri: 'sip:carrier.test', To: '<sip:account@carrier.test>' });
    first.answer(bare, 401, { 'WWW-Authenticate': challenge });
    const signed = await first.next({ 'Call-ID': bare['Call-ID'], Expires: '3600' });
    const cnonce = /cnonce="(.*?)"/.exec(signed.Authorization)[1];
    const response = /response="\w+"/.exec(credentials(challenge, signed, 'account', 'secret', '00000001', cnonce));
    expect(signed.Authorization).toContain(response[0]);
    first.answer(signed, 200, { Contact: `${signed.Contact};expires=100` });
    await host.untilMetric('trunk_registered', { trunk: 'carrier' }, 1);
    await host.advance(74_000);
    expect(await got(first)).toEqual([]);
    await host.advance(1000);
    const refresh = await first.next({ 'Call-ID': bare['Call-ID'] });
    expect(parseInt(refresh.CSeq)).toBeGreaterThan(parseInt(signed.CSeq));
    first.answer(refresh, 200, { Contact: undefined });
    expect(await state()).toMatchObject({ isUp: true, registration: 'registered' });
    const closed = host.fixture.close();
    first.answer(await first.next({ method: 'REGISTER', Expires: '0' }), 200);
    await closed;
    host.fixture.close = () => {};
  });

  test('takes a call to its contact', async () => {
    const { first, alice, host, settings } = await registering();
    const register = await first.next();
    first.answer(register, 200, { Contact: undefined });
    await host.reload({ ...settings, numbers: { '+1555': { user: 'alice' } } });
    first.start('INVITE', register.Contact.slice(1, -1), { To: '<sip:+1555@carrier.test>' });
    await alice.next({ method: 'INVITE' });
  });

  test('is refreshed in time though the carrier has rewritten the contact', async () => {
    const { host, first } = await registering();
    first.answer(await first.next(), 200, { Contact: '<sip:account@192.0.2.1:40000>;expires=60' });
    await host.untilMetric('trunk_registered', { trunk: 'carrier' }, 1);
    await host.advance(45_000);
    await first.next({ method: 'REGISTER' });
  });

  test('is withdrawn by a reload that moves or removes the trunk, and not by one that changes something else', async () => {
    const { host, settings, first, second, got } = await registering();
    let { carrier } = settings.sip.trunks;
    const reload = (trunks) => host.reload({ ...settings, sip: { ...settings.sip, trunks, dialPlan: [] } });
    const change = (keys) => reload({ carrier: (carrier = { ...carrier, ...keys }) });
    const accepts = async (server, Expires, user = 'account') => {
      const register = await server.next({ method: 'REGISTER', Expires, To: new RegExp(`sip:${user}@`) });
      expect([await got(first), await got(second)]).toEqual([[], []]);
      server.answer(register, 200, { Contact: undefined });
      await host.settle();
    };
    await accepts(first, '3600');
    await change({ callerId: '+15550100' });
    await accepts(first, '3600');
    await change({ address: second.place });
    await accepts(first, '0');
    await accepts(second, '3600');
    await change({ login: { ...login, username: 'other' } });
    await accepts(second, '0');
    await accepts(second, '3600', 'other');
    await reload({});
    await accepts(second, '0', 'other');
  });

  test('obeys 423, backs off after each failure, and says why in the status', async () => {
    const { host, first, got } = await registering({ registerTime: '60s' });
    first.answer(await first.next({ Expires: '60' }), 423, { 'Min-Expires': 300 });
    first.answer(await first.next({ Expires: '300' }), 500);
    for (const seconds of [5, 10, 20]) {
      await host.advance(seconds * 1000 - 100);
      expect(await got(first)).toEqual([]);
      await host.advance(seconds * 100 + 100);
      first.answer(await first.next({ method: 'REGISTER' }), seconds === 20 ? 403 : 500);
      await got(first);
    }
    await host.advance(300_000);
    expect([await got(first), await host.metric('trunk_up'), await host.metric('trunk_registered')]).toEqual([
      [],
      0,
      0,
    ]);
    const status = (...words) => slphost(['status', ...words, '--api', host.urls.api]);
    expect((await status()).stdout).toMatch(
      /default +carrier +down +failed +1 of 1 +0\ntrunk carrier: the carrier has answered 403/,
    );
    expect(await status('--trunks')).toMatchObject({ code: 1 });
  });
});

describe('failover', () => {
  test('on 503 goes to the next server, where the whole call then stays', async () => {
    const { host, alice, first, second, dial, got, nothingLeft } = await start();
    dial();
    first.answer(await first.next({ method: 'INVITE' }), 503, { 'Retry-After': 60 });
    await first.next({ method: 'ACK' });
    second.answer(await second.next({ method: 'INVITE' }), 200, { body: sdp('b') });
    const a = await alice.next({ code: 200 });
    alice.follow(a, 'ACK');
    await second.next({ method: 'ACK' });
    alice.follow(a, 'BYE');
    second.answer(await second.next({ method: 'BYE' }), 200);
    expect([await got(first), await host.metric('trunk_failovers_total')]).toEqual([[], 1]);

    alice.start('MESSAGE', NUMBER);
    second.answer(await second.next({ method: 'MESSAGE' }), 200);
    await host.advance(60_000);
    alice.start('MESSAGE', NUMBER);
    first.answer(await first.next({ method: 'MESSAGE' }), 200);
    await nothingLeft();
  });

  test('on silence waits for failoverTime, and cancels a server that answers late', async () => {
    const { host, first, second, dial, got, state } = await start();
    dial();
    const late = await first.next();
    await host.advance(3900);
    expect(await got(second)).toEqual([]);
    await host.advance(100);
    await second.next({ method: 'INVITE' });
    expect((await state()).servers.map(({ isUp }) => isUp)).toEqual([false, true]);
    await got(first);
    first.answer(late, 180);
    await first.next({ method: 'CANCEL', Via: late.Via });
  });

  test('does not leave a server that has said 100, and sends it the CANCEL', async () => {
    const { host, alice, first, second, dial, got } = await start();
    const invite = dial();
    first.answer(await first.next(), 100);
    await host.advance(10_000);
    alice.related(invite, 'CANCEL');
    await first.next({ method: 'CANCEL' });
    expect(await got(second)).toEqual([]);
  });

  test('ends with the last server, and is not for other failures', async () => {
    const { alice, first, second, dial, got } = await start();
    dial();
    first.answer(await first.next(), 486);
    await alice.next({ code: 486 });
    expect([await got(first), await got(second)]).toEqual([['ACK'], []]);
    dial();
    for (const server of [first, second]) server.answer(await server.next(), 503);
    await alice.next({ code: 503 });
  });

  test('on a connection that is refused or breaks goes on at once', async () => {
    const heard = Promise.withResolvers();
    const listen = async (accepted) => {
      const server = createServer(accepted).listen(0, '127.0.0.1');
      await once(server, 'listening');
      onTestFinished(() => void server.close());
      return server.address().port;
    };
    const ports = [
      await freePort(),
      await listen((socket) => socket.once('data', () => socket.destroy())),
      await listen((socket) => heard.resolve(new Phone('+1@carrier.test', 'tcp').use(socket))),
    ];
    const { dial } = await start(() => ({ transport: 'tcp', address: ports.map((port) => `127.0.0.1:${port}`) }));
    dial();
    const third = await heard.promise;
    await third.next({ method: 'INVITE' });
    third.ws.terminate();
  });

  test('follows SRV by priority, and a change in DNS', async () => {
    const zone = { 'a.carrier.test': '127.0.0.1', 'b.carrier.test': '127.0.0.1' };
    const SERVICE = '_sip._udp.carrier.test';
    const dns = (first, second) =>
      Object.assign(zone, {
        [SERVICE]: [
          [20, first.port, 'a.carrier.test'],
          [10, second.port, 'b.carrier.test'],
        ],
      });
    const { host, alice, first, second, state } = await start(() => ({ address: 'carrier.test' }), { dns });
    const send = () => alice.start('MESSAGE', NUMBER);
    send();
    second.answer(await second.next({ uri: /^sip:\+4420@carrier\.test;/ }), 503);
    first.answer(await first.next(), 200);
    await alice.next({ code: 200 });
    zone[SERVICE].pop();
    await host.advance(60_000);
    send();
    await expect.poll(async () => (await state()).servers.map(({ address }) => address)).toEqual([first.place]);
  });

  test('keeps the servers from SRV while DNS fails', async () => {
    const zone = { 'carrier.test': '127.0.0.1', 'a.carrier.test': '127.0.0.1' };
    const SERVICE = '_sip._udp.carrier.test';
    const dns = ({ port }) => Object.assign(zone, { [SERVICE]: [[10, port, 'a.carrier.test']] });
    const { host, alice, first, state } = await start(() => ({ address: 'carrier.test' }), { dns });
    const reaches = async () => {
      alice.start('MESSAGE', NUMBER);
      first.answer(await first.next({ method: 'MESSAGE' }), 200);
      await alice.next({ code: 200 });
    };
    await reaches();
    zone[SERVICE] = null;
    await host.advance(60_000);
    await reaches();
    await expect
      .poll(state)
      .toMatchObject({ isUp: true, problem: 'carrier.test cannot be looked up in DNS (ESERVFAIL)' });
    await reaches();
  });

  test('a name that DNS does not have fails the call, and is named in the state', async () => {
    const { alice, state } = await start(() => ({ address: 'carrier.test' }), { dns: () => ({}) });
    expect(await alice.ask('INVITE', NUMBER)).toMatchObject({ code: 503 });
    expect(await state()).toMatchObject({ isUp: false, problem: 'carrier.test has no address in DNS (ENOTFOUND)' });
  });
});

test('pings keep calls from a server that is silent, until it answers again', async () => {
  const { host, alice, first, second, got } = await start(() => ({ ping: '10s' }));
  const up = () => host.metric('trunk_server_up', { server: first.place });
  second.answer(await second.next({ method: 'OPTIONS' }), 404);
  await host.advance(4000);
  expect([await up(), await host.metric('trunk_up')]).toEqual([0, 1]);
  alice.start('MESSAGE', NUMBER);
  second.answer(await second.next({ method: 'MESSAGE' }), 200);
  await got(first);
  await host.advance(6000);
  first.answer(await first.next({ method: 'OPTIONS' }), 200);
  await host.logged(/answers again/);
  alice.start('MESSAGE', NUMBER);
  await first.next({ method: 'MESSAGE' });
});

test.each([
  [{ callerId: '+1 555 0100' }, {}, /^<sip:\+15550100@localhost/, /sip:\+15550100@/],
  [
    { callerId: '+15550100', fromUser: 'account', fromDomain: 'carrier.test' },
    {},
    /^<sip:account@carrier.test>/,
    /\+15550100@carrier.test/,
  ],
  [
    { callerId: '+15550100' },
    { Privacy: 'id', From: '<sip:anonymous@anonymous.invalid>;tag=1', 'P-Preferred-Identity': '<sip:alice@localhost>' },
    /anonymous/,
    /sip:\+15550100@/,
  ],
])('with %j and %j, a caller is presented as the carrier wants', async (keys, more, From, identity) => {
  const { first, dial } = await start(() => keys);
  dial(more);
  await first.next({ From, 'P-Asserted-Identity': identity });
});

test.each([
  [{ address: 'sip:carrier.test' }, /carrier\.address must be a host with or without a port, and no URI/],
  [{ fromUser: 'account@carrier.test' }, /carrier\.fromUser must be a user alone/],
])('a trunk with %j is refused with its cause', async (keys, cause) => {
  await expect(start(() => keys)).rejects.toThrow(cause);
});
