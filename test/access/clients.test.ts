import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from 'jose';
import { generate } from 'selfsigned';
import { Agent, fetch as fetchWith } from 'undici';
import { expect, onTestFinished, test } from 'vitest';
import { WebSocket } from 'ws';
import { Party } from '../../src/sdk/testing/party.ts';
import { startHost } from '../support/host.ts';
import { withAcme } from '../support/neighbours.ts';
import { answering } from '../support/root.ts';
import { webServer } from '../support/web.ts';

const SECRET = 'a secret that is long enough for HS256';
const plugins = { who: answering('[msg.userid, msg.rawMsg]') };
const sign = (claims, key = SECRET, header = { alg: 'HS256' }) =>
  new SignJWT(claims).setProtectedHeader(header).sign(typeof key === 'string' ? Buffer.from(key) : key);

/** The HTTP status of an attempt to connect, and its text if it is a refusal. */
function knock(host, query, options) {
  return new Promise((resolve, reject) => {
    const ws = new WebSocket(`${host.urls.rtc}?${query}`, options);
    ws.on('open', () => resolve('101', ws.terminate())).on('error', reject);
    ws.on('unexpected-response', async (_, response) =>
      resolve(`${response.statusCode} ${(await response.toArray()).join('').trim()}`),
    );
  });
}

test('a JWT admits its subject, and nobody else', async () => {
  const host = await startHost({ config: { auth: { jwt: { secret: SECRET, issuer: 'us', audience: 'rtc' } } } });
  const claims = { sub: 'alice@x', iss: 'us', aud: 'rtc' };
  const token = await sign(claims);
  const alice = await Party.connect(`${host.urls.rtc}?token=${token}`, 'alice@x');
  const refusals = [
    ['userid=alice@x', /^401 a JWT with a subject is needed/],
    ['', /^401/],
    ['userid=alice@x&token=junk', /^401 the JWT is not valid/],
    [`userid=bob@x&token=${token}`, /^401 the JWT's sub is wrong/],
    [`token=${await sign({ ...claims, exp: 1 })}`, /^401 the JWT has expired/],
    [`token=${await sign({ ...claims, aud: 'other' })}`, /^401 the JWT's aud is wrong/],
    [`token=${await sign({ ...claims, iss: undefined })}`, /^401 the JWT's iss is wrong/],
    [`userid=alice@x&token=${await sign({ ...claims, sub: undefined })}`, /^401 the JWT's sub is wrong/],
    [`token=${await sign(claims, `${SECRET}!`)}`, /^401 the JWT is not valid/],
    [`token=${new UnsecuredJWT(claims).encode()}`, /^401 the JWT is not valid/],
  ];
  for (const [query, answer] of refusals) expect(await knock(host, query)).toMatch(answer);
  // None of them has taken her place.
  expect((await alice.ask('none')).Code).toBe(404);
  expect(await knock(host, '', { headers: { Authorization: `Bearer ${token}` }, origin: 'https://app.test' })).toBe(
    '101',
  );
  expect(await host.metric('access_refusals_total', { port: 'rtc' })).toBe(refusals.length);
  expect(JSON.stringify(host.lines)).not.toMatch(/eyJ|long enough/);
});

test('the host asserts the identity of an authenticated client, whatever that claims, and no token reaches the plugin', async () => {
  const host = await startHost({ config: { auth: { jwt: { secret: SECRET } } }, plugins });
  const alice = await host.connect('alice"@x', {
    headers: { Authorization: `Bearer ${await sign({ sub: 'alice"@x' })}` },
  });
  for (const claim of [{}, { 'P-Asserted-Identity': 'boss@x' }, { 'p-asserted-IDENTITY': 'boss@x' }]) {
    const { Body } = await alice.ask('who', '}', claim);
    expect(Body).toMatchObject(['alice"@x', { 'P-Asserted-Identity': 'alice"@x' }]);
    expect(JSON.stringify(Body)).not.toMatch(/boss|eyJ/);
  }
});

test("keys may come from a JWKS, and a tenant's own keys vouch for its users alone", async () => {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const keys = [await exportJWK(publicKey)];
  const web = await webServer(({ url }, response) =>
    response.writeHead(url === '/keys' ? 200 : 500).end(JSON.stringify({ keys })),
  );
  const config = (path) =>
    withAcme({ auth: { jwt: { jwks: web.origin + path } } }, { auth: { jwt: { secret: SECRET } } });
  const host = await startHost({ config: config('/keys') });
  const byAcme = (sub) => sign({ sub }, privateKey, { alg: 'ES256' });
  const token = await byAcme('alice@acme.test');
  const alice = await Party.connect(`${host.urls.rtc}?token=${token}`, 'alice@acme.test');
  expect(await knock(host, `token=${await byAcme('carol@x')}`)).toMatch(/^401/);
  expect(await knock(host, `token=${await sign({ sub: 'bob@acme.test' })}`)).toMatch(/^401/);
  expect(await knock(host, `token=${await byAcme('boss@x;y=@acme.test')}`)).toMatch(/^400 userid must be a plain/);
  await host.reload(config('/down'));
  expect(await knock(host, `token=${token}`)).toMatch(/^503 the keys .* cannot be fetched/);

  // With her tenant gone she would be the operator's user, on the word of a stranger's key.
  await host.reload({ auth: { jwt: { secret: SECRET } } });
  expect((await alice.closed).code).toBe(4001);
});

test.each([
  ['within auth.jwksTime', '50ms', () => {}],
  ['at a reload', '1d', (host, config) => host.reload(config)],
])('a key that is taken out of a JWKS stops admitting %s', async (_, jwksTime, then) => {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const keys = [await exportJWK(publicKey)];
  const web = await webServer((_request, response) => response.end(JSON.stringify({ keys })));
  const config = { auth: { jwt: { jwks: web.origin }, jwksTime } };
  const host = await startHost({ config });
  const query = `token=${await sign({ sub: 'alice@x' }, privateKey, { alg: 'ES256' })}`;
  expect(await knock(host, query)).toBe('101');
  keys.pop();
  await then(host, config);
  await expect.poll(() => knock(host, query)).toMatch(/^401/);
});

test('authUrl is asked about each connection, and only a timely 200 admits', async () => {
  const web = await webServer(({ body }, response) => {
    const status = Number(JSON.parse(body).headers['X-Answer']?.[0]);
    if (status) response.writeHead(status, { Location: '/' }).end();
  });
  const config = (timeout) => ({ auth: { authUrl: `${web.origin}/check?k=1`, timeout } });
  const host = await startHost({ config: config('20s'), plugins });
  const alice = await host.connect('alice', { headers: { 'x-answer': '200', 'X-Twice': ['a', 'b'] } });
  expect(web.requests[0]).toMatchObject({ method: 'POST', url: '/check?k=1' });
  expect(JSON.parse(web.requests[0].body)).toEqual({
    type: 'ws',
    remoteaddr: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
    url: '/rtc?userid=alice',
    headers: expect.objectContaining({ 'X-Twice': ['a', 'b'], Upgrade: ['websocket'] }),
  });
  expect((await alice.ask('who')).Body[1]['P-Asserted-Identity']).toBe('alice');
  for (const status of [204, 302, 401, 500])
    expect(await knock(host, 'userid=bob', { headers: { 'X-Answer': status } })).toBe(`403 authUrl answered ${status}`);
  await host.reload(config('50ms'));
  expect(await knock(host, 'userid=bob')).toBe('503 authUrl did not answer in time');
});

test('with no authentication, pages of other sites cannot connect', async () => {
  const host = await startHost({ config: { rtc: { origins: ['https://app.test'] } } });
  for (const origin of ['http://localhost:3000', 'http://127.0.0.1', 'http://[::1]:1', 'https://app.test'])
    expect(await knock(host, 'userid=a', { origin }), origin).toBe('101');
  for (const origin of ['https://evil.test', 'null', 'http://localhost.evil.test', 'http://127.0.0.1.evil.test'])
    expect(await knock(host, 'userid=a', { origin }), origin).toMatch(/^403 .*rtc.origins/);
  const rebound = { origin: 'http://evil.test', headers: { Host: 'evil.test' } };
  expect(await knock(host, 'userid=a', rebound)).toMatch(/^403 .*Host must be localhost/);
  await host.reload({ auth: 'none' });
  expect(await knock(host, 'userid=a', rebound)).toBe('101');
  expect(await knock(host, 'userid=a', { origin: 'https://evil.test' })).toMatch(/^403/);
});

test('both ports speak TLS, and take a new certificate on reload', async () => {
  const certify = async () => {
    const extensions = [{ name: 'subjectAltName', altNames: [{ type: 7, ip: '127.0.0.1' }] }];
    const { cert, private: key } = await generate([{ name: 'commonName', value: 'test' }], {
      keyType: 'ec',
      extensions,
    });
    return { 'cert.pem': cert, 'key.pem': key };
  };
  const [files, renewed] = [await certify(), await certify()];
  const tls = { cert: 'cert.pem', key: 'key.pem' };
  const config = { rtc: { tls }, api: { tls } };
  const host = await startHost({ config, files, plugins });
  expect(`${host.urls.rtc} ${host.urls.api}`).toMatch(/^wss:.* https:/);
  const alice = await host.connect('alice', { ca: files['cert.pem'] });

  host.root.write('cert.pem', renewed['cert.pem']);
  expect(await host.reload(config)).toBe(false);
  await host.logged(/rtc.tls has a key that is not its certificate's/);
  host.root.write('key.pem', renewed['key.pem']);
  expect(await host.reload(config)).toBe(true);
  const dispatcher = new Agent({ connect: { ca: renewed['cert.pem'] } });
  onTestFinished(() => dispatcher.destroy());
  expect((await fetchWith(`${host.urls.api}/healthz`, { dispatcher })).status).toBe(200);
  expect(await knock(host, 'userid=bob', { ca: renewed['cert.pem'] })).toBe('101');
  expect((await alice.ask('who')).Code).toBe(200);
});

test('a link to a server that wants a token presents one', async () => {
  const far = await startHost({ config: { auth: { jwt: { secret: SECRET } } }, plugins });
  const address = new URL(far.urls.rtc).host;
  const servers = [{ address, token: await sign({ sub: 'near.test' }) }];
  const near = await startHost({ config: { realm: 'near.test', jsip: { servers } }, shipped: ['b2bua'] });
  const { Body } = await (
    await near.connect('alice')
  ).ask(undefined, '', { Router: `x;type=b2bua, ${address};type=who` });
  expect(Body[0]).toBe('near.test');
});
