import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { describe, expect, test } from 'vitest';
import { isPublic } from '../../src/base/addresses.ts';
import { startHost } from '../support/host.ts';
import { besideCalls, expectHit, withAcme } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';
import { webServer } from '../support/web.ts';

/** Fetches what the body says, and answers with what came of it. */
const get = answering(`await fetch(msg.body.url ?? msg.body, msg.body.init).then(
  async (r) => ({ status: r.status, ok: r.ok, url: r.url, redirected: r.redirected, type: r.headers.get('Content-Type'), text: await r.text() }),
  (error) => error.name + ': ' + error.message)`);
const plugins = { get };
const outcome = async (party, url, init) => (await party.ask('get', init ? { url, init } : url)).Body;
const redirecting = (request, response) => {
  const [, status, to] = /^\/(\d+)\/(.*)/.exec(request.url) ?? [];
  if (status) response.writeHead(Number(status), { Location: to.startsWith('http') ? to : `/${to}` });
  response.end(status ? '' : 'here');
};

test('a request and its response cross whole', async () => {
  const web = await webServer((request, response) =>
    response.writeHead(201, { 'Content-Type': 'application/json' }).end(request.body),
  );
  const bytes = answering(
    `[...await (await fetch(msg.body, { method: 'PUT', body: new Uint8Array([9, 0, 255, 128]).subarray(1) })).bytes()]`,
  );
  const form = answering(
    `await (await fetch(new URL(msg.body), { method: 'POST', body: new URLSearchParams({ a: 'b c' }) })).text()`,
  );
  await besideCalls({ acme: { egress: [web.origin] }, plugins: { get, bytes, form } }, async ({ host, alice }) => {
    const headers = { 'X-Key': 'k', Host: 'elsewhere', 'Content-Length': '1', 'Transfer-Encoding': 'chunked' };
    const url = `${web.origin}/a?b=c`;
    expect(await outcome(alice, url, { method: 'post', headers, body: '"é☎"' })).toEqual({
      status: 201,
      ok: true,
      url,
      redirected: false,
      type: 'application/json',
      text: '"é☎"',
    });
    expect(web.requests[0]).toMatchObject({
      method: 'POST',
      url: '/a?b=c',
      headers: { 'x-key': 'k', host: `127.0.0.1:${web.port}` },
    });
    expect([(await alice.ask('bytes', url)).Body, (await alice.ask('form', url)).Body]).toEqual([
      [0, 255, 128],
      'a=b+c',
    ]);
    expect(await outcome(alice, url, { headers: { a: 'b\r\nc: d' } })).toMatch(
      /^TypeError: the header a has a character/,
    );
    expect(await outcome(alice, url, { method: 'CONNECT' })).toMatch(/method is not one that a plugin may use/);
    expect(await outcome(alice, url, { method: 'POST', body: {} })).toMatch(/use JSON.stringify/);
    expect(await outcome(alice, '/a')).toMatch(/not an absolute URL/);
    expect(await host.metric('plugin_calls_total', { service: 'fetch', result: 'ok' })).toBe(3);
  });
});

test("only the tenant's own egress is open, and the operator's is not inherited", async () => {
  const [web, other] = [await webServer(redirecting), await webServer(redirecting)];
  const options = { config: { egress: [other.origin] }, acme: { egress: [web.origin] }, plugins };
  await besideCalls(options, async ({ host, alice }) => {
    const lookalikes = [web.origin.replace('http', 'https'), `blob:${web.origin}/x`, 'data:,x'];
    for (const url of [other.origin, ...lookalikes, `${web.origin}/302/${other.origin}`])
      expect(await outcome(alice, url), url).toMatch(/^TypeError: fetch: \S+ is not in the tenant's egress$/);
    expect(await outcome(alice, `${web.origin}@127.0.0.1:${other.port}`)).toMatch(/may not hold a user/);
    expect(other.requests).toEqual([]);
    await host.logged(/^refused a fetch/, { tenant: 'acme', slp: 'get', limit: 'egress' });
    await host.reload(withAcme());
    expect(await outcome(alice, web.origin)).toMatch(/egress/);
  });
});

test('redirects are followed as a browser would, and credentials stay with their origin', async () => {
  const [web, other] = [await webServer(redirecting), await webServer(redirecting)];
  const host = await startHost({ config: { egress: [web.origin, other.origin] }, plugins });
  const alice = await host.connect('alice');
  const init = { method: 'POST', body: 'x', headers: { Authorization: 'a' } };
  const seen = ({ requests }) =>
    requests.map(({ method, body, headers }) => [method, String(body), headers.authorization]);
  expect(await outcome(alice, `${web.origin}/307/302/${other.origin}/end`, init)).toMatchObject({
    text: 'here',
    redirected: true,
    url: `${other.origin}/end`,
  });
  expect([...seen(web), ...seen(other)]).toEqual([
    ['POST', 'x', 'a'],
    ['POST', 'x', 'a'],
    ['GET', '', undefined],
  ]);
  expect(await outcome(alice, `${web.origin}/302/x`, { redirect: 'manual' })).toMatchObject({ status: 302, ok: false });
  expect(await outcome(alice, `${web.origin}/302/x`, { redirect: 'error' })).toMatch(/answered with a redirect/);
  expect(await outcome(alice, `${web.origin}${'/302'.repeat(5)}/x`)).toMatchObject({ status: 200 });
  expect(await outcome(alice, `${web.origin}${'/302'.repeat(6)}/x`)).toMatch(/more than 5 redirects/);
});

test('a name with a private address is refused unless its entry allows that, after a redirect too', async () => {
  const web = await webServer(redirecting);
  const [strict, mapped, lenient] = ['strict', 'mapped', 'lenient'].map((name) => `http://${name}.test:${web.port}`);
  const asked = [];
  const resolver = async (name) => {
    asked.push(name);
    return [name === 'mapped.test' ? { address: '::ffff:127.0.0.1', family: 6 } : { address: '127.0.0.1', family: 4 }];
  };
  const acme = { egress: [strict, mapped, { origin: lenient, private: true }] };
  await besideCalls({ acme, plugins, resolver }, async ({ alice }) => {
    expect(await outcome(alice, lenient)).toMatchObject({ text: 'here' });
    // The address that was checked is the one that was used.
    expect(asked).toEqual(['lenient.test']);
    for (const url of [strict, mapped, `${lenient}/302/${strict}`])
      expect(await outcome(alice, url)).toMatch(/has a private address, and its entry in egress does not say private/);
    expect(new Set(web.requests.map(({ headers }) => `http://${headers.host}`))).toEqual(new Set([lenient]));
  });
});

test('which addresses are public', () => {
  const closed = '0.0.0.0 10.1.2.3 100.64.0.1 127.9.9.9 169.254.1.1 172.16.0.1 192.168.0.1 224.0.0.1 255.255.255.255';
  const closed6 = ':: ::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1:: fc00::1 fe80::1 fec0::1 ff02::1 junk';
  expect(`${closed} ${closed6}`.split(' ').filter(isPublic)).toEqual([]);
  expect(['172.32.0.1', '::ffff:172.32.0.1', '2a00::1'].every(isPublic)).toBe(true);
});

test('limits.fetchSize holds for requests, and for responses that never end', async () => {
  const web = await webServer(({ url }, response) =>
    response[url === '/1024' ? 'end' : 'write']('x'.repeat(url.slice(1))),
  );
  await besideCalls(
    { acme: { egress: [web.origin], limits: { fetchSize: '1KiB' } }, plugins },
    async ({ host, alice }) => {
      expect((await outcome(alice, `${web.origin}/1024`)).text).toHaveLength(1024);
      expect(await outcome(alice, `${web.origin}/1025`)).toMatch(
        /more than 1024 bytes in a response .limits.fetchSize/,
      );
      expect(await outcome(alice, web.origin, { method: 'PUT', body: 'x'.repeat(1025) })).toMatch(/bytes in a request/);
      await expectHit(host, 'fetchSize');
      await host.untilMetric('tenant_buffer_bytes', { tenant: 'acme' }, 0);
    },
  );
});

test('limits.fetches and limits.fetchTime', async () => {
  const web = await webServer(() => {});
  await besideCalls({ acme: { egress: [web.origin], limits: { fetches: 2 } }, plugins }, async ({ host, alice }) => {
    for (const Body of [web.origin, web.origin]) alice.start('MESSAGE', 'get', { Body });
    expect(await outcome(alice, web.origin)).toBe('RangeError: fetch: more than 2 calls at once (limits.fetches)');
    await expect.poll(() => web.requests.length).toBe(2);
    host.clock.advance(10_000);
    for (const { socket } of web.requests) {
      await alice.next({ Body: 'TimeoutError: fetch: no answer in 10000 ms (limits.fetchTime)' });
      await expect.poll(() => socket.destroyed).toBe(true);
    }
    for (const limit of ['fetches', 'fetchTime']) await expectHit(host, limit);
  });
});

test('an AbortSignal ends the request, and one that is not needed does not keep its task', async () => {
  const web = await webServer(({ url }, response) => url === '/quick' && response.end());
  const p = answering(
    `await fetch(msg.body, { signal: AbortSignal.timeout(500) }).then((r) => r.status, (e) => e.name)`,
  );
  const host = await startHost({ config: { egress: [web.origin] }, plugins: { p } });
  const alice = await host.connect('alice');
  expect((await alice.ask('p', `${web.origin}/quick`)).Body).toBe(200);
  await host.untilTablesEmpty();
  alice.start('MESSAGE', 'p', { Body: web.origin });
  await expect.poll(() => web.requests.length).toBe(2);
  host.clock.advance(500);
  await alice.next({ Body: 'TimeoutError' });
  await expect.poll(() => web.requests[1].socket.destroyed).toBe(true);
});

test("a finished task's fetch still goes out, and a failure that nobody catches names the author's line", async () => {
  const web = await webServer((_, response) => response.end());
  const p = slp(`process(msg) { fetch(msg.body); reply(msg); task.setFinished(); }`);
  const host = await startHost({ config: { egress: [web.origin] }, plugins: { p } });
  const alice = await host.connect('alice');
  await alice.ask('p', web.origin);
  await expect.poll(() => web.requests.length).toBe(1);
  await alice.ask('p', 'http://127.0.0.1:1');
  await host.logged(/^task failed: plugins\/p\/index.ts:2:\d+: TypeError: fetch: .*egress/);
});

test('a redirect whose body never ends does not keep its socket', async () => {
  const web = await webServer(({ url }, response) =>
    url === '/end' ? response.end() : response.writeHead(302, { Location: '/end', 'Content-Length': 10 }).write('x'),
  );
  const host = await startHost({ config: { egress: [web.origin] }, plugins });
  expect(await outcome(await host.connect('alice'), web.origin)).toMatchObject({ status: 200 });
  await expect.poll(() => web.requests[0].socket.destroyed).toBe(true);
});

describe('a response with a content coding', () => {
  const TEXT = 'é☎'.repeat(100);
  const headed = answering(`await fetch(msg.body.url, msg.body).then(
    async (r) => [await r.text(), r.headers.get('Content-Encoding')], (error) => error.message)`);

  async function fetched(coding, bytes, init) {
    const web = await webServer((_, response) => response.writeHead(200, { 'Content-Encoding': coding }).end(bytes));
    const host = await startHost({
      plugins: { headed },
      config: { egress: [web.origin], limits: { fetchSize: '64KiB' } },
    });
    return (await (await host.connect('alice')).ask('headed', { url: web.origin, ...init })).Body;
  }

  test.each([
    ['gzip', gzipSync(TEXT)],
    ['X-GZIP', gzipSync(TEXT)],
    ['deflate', deflateSync(TEXT)],
    ['deflate', deflateRawSync(TEXT)],
    ['br', brotliCompressSync(TEXT)],
    ['deflate, identity, br', brotliCompressSync(deflateSync(TEXT))],
  ])('is decoded: %s', async (coding, bytes) => {
    expect(await fetched(coding, bytes)).toEqual([TEXT, null]);
  });

  test.each([
    ['that we do not know', 'rot13', 'grkg', {}, ['grkg', 'rot13']],
    ['and no body', 'gzip', gzipSync(TEXT), { method: 'HEAD' }, ['', 'gzip']],
  ])('%s is left as it is', async (_, coding, bytes, init, wanted) => {
    expect(await fetched(coding, bytes, init)).toEqual(wanted);
  });

  test.each([
    ['gzip', gzipSync(Buffer.alloc(2 ** 24)), /limits\.fetchSize/],
    ['br', brotliCompressSync(Buffer.alloc(2 ** 20)), /limits\.fetchSize/],
    ['gzip', gzipSync(TEXT).subarray(0, 20), /is not valid gzip/],
    ['br', TEXT, /is not valid br/],
    ['gzip,gzip,gzip,gzip', 'x', /more than 3 content codings/],
  ])('fails if it is too large or damaged: %s', async (coding, bytes, message) => {
    expect(await fetched(coding, bytes)).toMatch(message);
  });
});
