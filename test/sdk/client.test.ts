import { build } from 'esbuild';
import { SignJWT } from 'jose';
import { connect } from 'slphost/client';
import { describe, expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { connect as connectAsBrowser } from '../../src/sdk/client/index.ts';
import { startHost } from '../support/host.ts';
import { PROJECT } from '../support/root.ts';

const next = (emitter, name) => new Promise((resolve) => emitter.on(name, resolve));

/** A client on the host's clock, whose sockets the test can cut. */
async function join(host, userid, options) {
  const sockets = [];
  class Watched extends WebSocket {
    constructor(url) {
      super(url);
      sockets.push(this);
    }
  }
  const client = await connect({ url: host.urls.rtc, userid, clock: host.clock, WebSocket: Watched, ...options });
  onTestFinished(() => client.close());
  return Object.assign(client, { sockets });
}

async function inCall(headers) {
  const host = await startHost({ shipped: ['b2bua', 'echo'] });
  const [alice, bob] = [await join(host, 'alice@x'), await join(host, 'bob@x')];
  const out = alice.call('bob@x', { slp: 'b2bua', body: 'offer', headers });
  return { host, alice, bob, out, incoming: await next(bob, 'call') };
}

test('requests are promises, in both directions, on the standard WebSocket too', async () => {
  const host = await startHost({ shipped: ['b2bua', 'echo'] });
  const [alice, bob] = [await connectAsBrowser({ url: host.urls.rtc, userid: '+1@x' }), await join(host, 'bob@x')];
  onTestFinished(() => alice.close());
  expect(await alice.request('MESSAGE', 'any@x', { slp: 'echo', body: { a: 1 } })).toMatchObject({
    Code: 200,
    Body: { a: 1 },
  });
  const toBob = () => alice.request('MESSAGE', 'bob@x', { slp: 'b2bua', headers: { Subject: 'hi' } });
  expect((await toBob()).Code).toBe(405);
  bob.on('request', ({ message, respond }) => respond(202, { body: `${message.From} ${message.Subject}` }));
  expect(await toBob()).toMatchObject({ Code: 202, Body: '+1@x hi' });
  expect(await alice.call('bob@x', { slp: 'b2bua' }).ended).toMatchObject({
    cause: 'rejected',
    response: { Code: 480 },
  });
  alice.close();
  expect(await toBob()).toMatchObject({ Code: 503, Reason: 'The client is not connected' });
});

test('a call rings, is answered, carries requests, and is hung up', async () => {
  const { host, out, incoming } = await inCall();
  expect(incoming.invite.Body).toBe('offer');
  incoming.ring();
  expect((await next(out, 'progress')).Code).toBe(180);
  incoming.answer({ body: 'answer' });
  await next(incoming, 'ack');
  expect([(await out.response).Body, out.state, incoming.state]).toEqual(['answer', 'established', 'established']);
  out.on('request', ({ message, respond }) => respond(200, { body: message.Type }));
  for (const method of ['INFO', 'INVITE', 'INVITE'])
    expect((await incoming.request(method, { body: 'x' })).Body).toBe(method);
  incoming.hangUp();
  expect([await out.ended, await incoming.ended]).toEqual([{ cause: 'remote' }, { cause: 'local' }]);
  await host.untilTablesEmpty();
});

test.each([
  ['rejected', ({ incoming }) => incoming.reject(), 486, 'rejected', 'local'],
  ['cancelled', ({ out }) => out.hangUp(), 487, 'local', 'remote'],
  [
    'cancelled as it is answered',
    ({ out, incoming }) => (incoming.answer(), out.hangUp()),
    expect.any(Number),
    'local',
    'remote',
  ],
])('a call that is %s leaves nothing up', async (_, act, Code, ...causes) => {
  const scene = await inCall();
  act(scene);
  expect(await scene.out.response).toMatchObject({ Code });
  expect([(await scene.out.ended).cause, (await scene.incoming.ended).cause]).toEqual(causes);
  await scene.host.untilTablesEmpty();
});

test('both ends keep the session alive', async () => {
  const { host, out, incoming } = await inCall({ Expire: 90 });
  incoming.answer();
  await next(incoming, 'ack');
  for (let refreshes = 1; refreshes <= 7; refreshes++) {
    host.clock.advance(30_000);
    await host.untilMetric('messages_total', { method: 'UPDATE', class: '2xx' }, 2 * refreshes);
    await out.request('INFO');
  }
  expect([out.state, incoming.state]).toEqual(['established', 'established']);
});

test('a call outlasts a broken connection, and what is sent meanwhile arrives', async () => {
  const { host, alice, out, incoming } = await inCall();
  incoming.answer();
  await next(incoming, 'ack');
  incoming.on('request', ({ respond }) => respond(200));
  alice.sockets[0].terminate();
  expect(await next(alice, 'state')).toBe('reconnecting');
  const info = out.request('INFO');
  host.clock.advance(250);
  expect([(await info).Code, alice.state, out.state]).toEqual([200, 'connected', 'established']);
});

test('while the host is gone, requests time out and calls are lost', async () => {
  const { host, alice, out, incoming } = await inCall();
  incoming.answer();
  await next(incoming, 'ack');
  alice.sockets[0].terminate();
  await next(alice, 'state');
  const request = alice.request('MESSAGE', 'any@x', { slp: 'echo' });
  // The attempt that this starts cannot complete before the time is up.
  host.clock.advance(32_000);
  expect([(await request).Code, await out.ended]).toEqual([408, { cause: 'lost' }]);
});

test('a token is asked for at each attempt, and a client that is replaced stays away', async () => {
  const secret = 'a secret that is long enough for HS256';
  const host = await startHost({ config: { auth: { jwt: { secret } } } });
  let asked = 0;
  const token = () => (
    asked++,
    new SignJWT({ sub: 'alice' }).setProtectedHeader({ alg: 'HS256' }).sign(Buffer.from(secret))
  );
  await expect(join(host, 'alice', { token: 'junk' })).rejects.toThrow(
    'cannot connect to the host: Unexpected server response: 401',
  );
  const alice = await join(host, 'alice', { token });
  alice.sockets[0].terminate();
  await next(alice, 'state');
  host.clock.advance(250);
  expect([await next(alice, 'state'), asked]).toEqual(['connected', 2]);
  expect((await Promise.all([next(alice, 'state'), join(host, 'alice', { token })]))[0]).toBe('closed');
});

test('it bundles for a browser, with no dependency', async () => {
  const { metafile } = await build({
    stdin: { contents: `export * from 'slphost/client'`, resolveDir: PROJECT },
    platform: 'browser',
    bundle: true,
    write: false,
    metafile: true,
  });
  expect(Object.keys(metafile.inputs).filter((path) => !/^(dist\/|<stdin>)/.test(path))).toEqual([]);
});

test('a call that the client gives up on is ended at the host too', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [await join(host, 'alice@x', { timeoutMs: 1000 }), await join(host, 'bob@x')];
  const out = alice.call('bob@x', { slp: 'b2bua' });
  const incoming = await next(bob, 'call');
  host.clock.advance(1000);
  expect([(await out.response).Code, await incoming.ended]).toEqual([408, { cause: 'remote' }]);
  await host.untilTablesEmpty();
});

test('a message that is sent while the socket closes waits for the next connection', async () => {
  const host = await startHost({ shipped: ['echo'] });
  const alice = await join(host, 'alice@x');
  alice.sockets[0].close();
  const asked = alice.request('MESSAGE', 'any@x', { slp: 'echo', body: 'kept' });
  expect(await next(alice, 'state')).toBe('reconnecting');
  await host.advance(250);
  expect(await asked).toMatchObject({ Code: 200, Body: 'kept' });
});

describe('the keys of a phone', () => {
  const SDP = 'v=0\r\no=a 1 7 IN IP4 127.0.0.1\r\na=sendrecv\r\nm=audio 4000 RTP/AVP 0\r\nm=video 4002 RTP/AVP 31\r\n';

  /** Each answers all that comes with its own name, and keeps what it has been offered. */
  async function start() {
    const host = await startHost({ shipped: ['b2bua'], config: { defaultSlp: 'b2bua' } });
    const parties = await Promise.all(['alice@x', 'bob@x', 'carol@x'].map((id) => join(host, id)));
    for (const party of parties) {
      const body = party.userid;
      party.offers = [];
      party.follow = (call) => {
        call.on('request', ({ message, respond }) => (party.offers.push(message.Body), respond(200, { body })));
        return (party.last = call);
      };
      party.on('call', (call) => (party.offers.push(call.invite.Body), party.follow(call).answer({ body })));
      party.dial = async (to, offer = body) => {
        const call = party.follow(party.call(to, { body: offer }));
        await call.response;
        await host.settle();
        return call;
      };
    }
    return { host, parties };
  }

  test('hold and resume send the last SDP again, with another direction', async () => {
    const [alice, bob] = (await start()).parties;
    const call = await alice.dial('bob@x', SDP);
    const states = [(await call.hold()).Code, call.isHeld, (await call.resume()).Code, call.isHeld];
    expect(states).toEqual([200, true, 200, false]);
    const expected = (version, direction) =>
      `v=0\r\no=a 1 ${version} IN IP4 127.0.0.1\r\nm=audio 4000 RTP/AVP 0\r\na=${direction}\r\nm=video 4002 RTP/AVP 31\r\na=${direction}\r\n`;
    expect(bob.offers).toEqual([SDP, expected(8, 'sendonly'), expected(9, 'sendrecv')]);
  });

  test.each(['blind', 'attended'])('a %s transfer resolves to its outcome', async (kind) => {
    const { host, parties } = await start();
    const [alice, bob, carol] = parties;
    const call = await alice.dial('bob@x');
    const bobs = bob.last;
    expect([await bobs.transfer('nobody@x'), bobs.state]).toEqual([480, 'established']);
    expect(await bobs.transfer(kind === 'blind' ? 'carol@x' : await bob.dial('carol@x'))).toBe(200);
    await host.settle();
    expect([bobs.state, bob.last.state, alice.offers, carol.offers.at(-1)]).toEqual([
      'ended',
      'ended',
      ['carol@x'],
      'alice@x',
    ]);
    call.hangUp();
    expect(await carol.last.ended).toEqual({ cause: 'remote' });
  });
});
