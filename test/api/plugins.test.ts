import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { besideCalls, expectHit, withAcme } from '../support/neighbours.ts';
import { api, slp } from '../support/root.ts';
import { call } from '../support/web.ts';

const [OPERATOR, ACME] = ['operator-0123456789', 'acme-01234567890123'];
const mirror = api(`get(req) { return this.post(req); },
  post: (req) => ({ code: 0, body: { ...req, text: req.body, bytes: req.bytes().length } })`);

test('a request arrives whole, less the tokens and the cookies', async () => {
  const host = await startHost({
    config: withAcme({ token: ACME }, { auth: { operatorToken: OPERATOR } }),
    plugins: { '@acme/p': mirror },
  });
  const headers = { cookie: 'a=1', 'x-copy': OPERATOR, 'x-mine': 'yes', 'content-type': 'application/json' };
  const { body } = await call(host, 'POST /@acme/p/v1/x?a=1&b=%C3%A9', { token: OPERATOR, headers, body: '{é' });
  expect(body).toMatchObject({
    method: 'POST',
    url: '/@acme/p/v1/x?a=1&b=%C3%A9',
    query: { a: '1', b: 'é' },
    headers: { 'x-mine': 'yes' },
    caller: 'operator',
    remoteaddress: '127.0.0.1',
    text: '{é',
    bytes: 3,
  });
  expect(JSON.stringify(body)).not.toMatch(/0123456789|cookie/);
});

test("a tenant's token opens its own APIs, and api.public opens routes to all", async () => {
  const config = withAcme(
    { token: ACME },
    { auth: { operatorToken: OPERATOR }, api: { public: ['GET /p/v1/open', '/@acme/p/v1/hooks/*', '/slpm/v1/*'] } },
  );
  const host = await startHost({ config, plugins: { p: mirror, '@acme/p': mirror } });
  const table = {
    'GET /p/v1/x': [401, 403, 200],
    'GET /@acme/p/v1/x': [401, 200, 200],
    'GET /p/v1/open?a=1': [200, 200, 200],
    'POST /p/v1/open': [401, 403, 200],
    'GET /p/v1/open/more': [401, 403, 200],
    'POST /@acme/p/v1/hooks/a/b': [200, 200, 200],
    'GET /@acme/p/v1/hooks/..%2Fx': [401, 200, 200],
    'GET /@acme/p/v1/hooksx': [401, 200, 200],
    'GET /slpm/v1/slps': [401, 200, 200],
    'GET /@default/slpm/v1/slps': [401, 403, 200],
  };
  for (const [route, statuses] of Object.entries(table)) {
    const answers = await Promise.all([undefined, ACME, OPERATOR].map((token) => call(host, route, { token })));
    expect(
      answers.map(({ status }) => status),
      route,
    ).toEqual(statuses);
  }
});

test('an API shares the ctx of its SLP across a reload, and its task can start dialogues', async () => {
  const source = `${slp('newSlpCtx: (saved) => saved ?? { n: 0 }, saveCtx: (ctx) => ctx, process(msg) { reply(msg, ++task.getCtx().n); }')}
    export const apiInstance = (task) => ({
      post: (req, paras) => new Promise((resolve) => sendMsg(jsipMsgReq('MESSAGE', paras, 'a', 'b',
        task.newDialogueId(({ code }) => resolve({ code: 0, body: { answer: code, n: ++task.getCtx().n } }))))),
    });`;
  const host = await startHost({ plugins: { p: source } });
  const alice = await host.connect('alice');
  await alice.ask('p');
  const pending = call(host, 'POST /p/v1/alice');
  const request = await alice.next({ Type: 'MESSAGE' });
  await host.deploy('p', `${source} // changed`);
  alice.answer(request, 202);
  expect((await pending).body).toMatchObject({ answer: 202, n: 2 });
  expect((await call(host, 'POST /p/v1/nobody')).body).toMatchObject({ answer: 480, n: 2 });
  await host.untilMetric('plugin_versions', {}, 1);
  expect(await host.metric('plugin_requests_total', { class: '2xx' })).toBe(2);
});

test('a plugin that is only an API has a ctx, is no SLP, wakes for a request, and loses none to reloads', async () => {
  const source = api(
    `newSlpCtx: (saved) => ({ n: saved ?? 0 }), saveCtx: ({ n }) => n, get: () => ({ code: 0, body: { n: ++task.getCtx().n } })`,
  );
  const host = await startHost({ plugins: { p: source }, config: { limits: { idleTime: '10m' } } });
  const count = async () => (await call(host, 'GET /p/v1/x')).body.n;
  expect((await (await host.connect('alice')).ask('p')).Code).toBe(404);
  await host.advance(15 * 60_000);
  await host.logged(/^asleep/);
  let isReloading = true;
  const reloads = (async () => {
    for (const mark of [1, 2, 3]) await host.deploy('p', `${source} // ${mark}`);
    isReloading = false;
  })();
  for (let wanted = 1; isReloading; wanted++) expect(await count()).toBe(wanted);
  await reloads;
});

test('a loop, a time-out, a large body and too many requests each get code 4, and hurt nobody else', async () => {
  const p = api(
    `get() { for (;;); }, post: () => new Promise(() => setInterval(() => {}, 1e6)), delete: () => ({ code: 0 })`,
  );
  const limits = { requests: 2, requestSize: '1KiB', turnTime: '200ms' };
  await besideCalls({ acme: { limits }, plugins: { p } }, async ({ host }) => {
    const ask = (method, body) => call(host, `${method} /@acme/p/v1/x`, { body });
    expect(await ask('GET')).toMatchObject({ status: 500, body: { code: 4, msg: 'API Error' } });
    expect((await ask('DELETE', 'x'.repeat(1024))).status).toBe(200);
    expect(await ask('DELETE', 'x'.repeat(1025))).toMatchObject({
      status: 413,
      body: { code: 4, msg: /limits.requestSize/ },
    });
    const slow = [ask('POST'), ask('POST')];
    await host.untilMetric('tasks', { slp: 'p' }, 2);
    expect(await ask('DELETE')).toMatchObject({ status: 503, body: { code: 4, msg: /limit: requests/ } });
    host.clock.advance(10_000);
    for (const answer of await Promise.all(slow)) expect(answer).toMatchObject({ status: 500, body: { code: 4 } });
    await host.untilMetric('tasks', { slp: 'p' }, 0);
    for (const limit of ['requestSize', 'requestTime']) await expectHit(host, limit);
    await expectHit(host, 'requests', 'tenant');
  });
});

test("the operator's access plugin is asked before every versioned API", async () => {
  const access = api(`post(req, paras) {
    if (paras === 'throw') throw 1;
    console.log(req.method, paras, req.body);
    return { code: req.headers.authorization === 'Key k' ? 0 : 3, body: { code: 0 } };
  }`);
  const host = await startHost({
    config: withAcme(),
    plugins: { access, p: mirror, '@acme/p': mirror, '@acme/access': api('post: () => ({ code: 1 })') },
  });
  const routes = [
    'GET /p/v1/x',
    'GET /@acme/p/v1/x',
    'GET /slpm/v1/slps',
    'GET /runtime/v1/stack',
    'GET /slphost/v1/plugins',
  ];
  const allowed = { headers: { authorization: 'Key k' } };
  const denied = { status: 403, body: { code: 7, msg: 'Access denied' } };
  for (const route of routes) expect((await call(host, route, allowed)).status, route).toBe(200);
  for (const route of [...routes, 'GET /none/v1/x']) expect(await call(host, route), route).toMatchObject(denied);
  expect((await call(host, 'GET /%73lphost/v1/plugins')).status).toBe(404);
  expect(await call(host, 'GET /p/v1/throw', allowed)).toMatchObject(denied);
  await call(host, 'POST /p/v1/y', { ...allowed, body: 'text' });
  await host.logged(/^POST y text$/);
  expect((await call(host, 'GET /metrics')).status).toBe(200);

  // With no good version to fall back on, a broken one lets nobody in.
  await host.fixture.close();
  host.root.write('plugins/access/index.ts', 'not a plugin');
  host.root.remove('data');
  const next = await host.restart();
  expect(await call(next, 'GET /p/v1/x', allowed)).toMatchObject(denied);
  next.root.remove('plugins/access');
  await expect.poll(async () => (await call(next, 'GET /p/v1/x')).status).toBe(200);
});

const MANIFEST = '{\n  "description": "Café",\n  "apiVersions": ["v2"]\n}\n';

test('plugin.json is read however it was saved, and a mistake in it is named', async () => {
  const contents = {
    bom: `\ufeff${MANIFEST}`,
    crlf: MANIFEST.replaceAll('\n', '\r\n'),
    le: Buffer.from(`\ufeff${MANIFEST}`, 'utf16le'),
    be: Buffer.from(`\ufeff${MANIFEST}`, 'utf16le').swap16(),
    key: '{ "versions": [] }',
    value: '{ "apiVersions": "v2" }',
    syntax: '{\n  "a": 1,\n}',
  };
  const host = await startHost({
    plugins: Object.fromEntries(Object.keys(contents).map((name) => [name, mirror])),
    files: Object.fromEntries(Object.entries(contents).map(([name, text]) => [`plugins/${name}/plugin.json`, text])),
  });
  for (const name of ['bom', 'crlf', 'le', 'be']) {
    expect((await call(host, `GET /${name}/v2/x`)).status).toBe(200);
    expect((await call(host, `GET /slphost/v1/tenants/default/plugins/${name}`)).body.description).toBe('Café');
  }
  await host.logged(/key\/plugin.json: it has the unknown key "versions"; its keys are description, apiVersions/);
  await host.logged(/value\/plugin.json: apiVersions must be a list/);
  await host.logged(/syntax\/plugin.json: .*line 3/);
});
