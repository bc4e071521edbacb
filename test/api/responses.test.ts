import { afterAll, beforeAll, expect, test } from 'vitest';
import { openHost } from '../support/host.ts';
import { api, answering } from '../support/root.ts';
import { call } from '../support/web.ts';

let host;
beforeAll(async () => {
  host = await openHost({
    plugins: {
      p: api(
        `post: (req) => new Function('task', 'return ' + req.body)(task), get: (req, paras) => ({ code: 0, body: { paras } })`,
      ),
      slp: answering(1),
      versions: api(`get: (req) => ({ code: -1, body: req.version })`),
    },
    files: { 'plugins/versions/plugin.json': '{ "apiVersions": ["v2", "v3"] }' },
  });
});
afterAll(() => host.close());

const returning = (expression) => call(host, 'POST /p/v1/x', { body: expression });
const outcome = ({ status, body }) => [status, body];

const TABLE = [
  [0, 200, 'OK'],
  [1, 404, 'Invalid uri format'],
  [2, 404, 'Unsuppoted Method'],
  [3, 404, 'Unsuppoted API'],
  [4, 500, 'API Error'],
  [5, 500, 'Unsuppoted err code'],
  [6, 500, 'Unsuppoted ret body'],
  [7, 403, 'Access denied'],
];
const row = (code) => [TABLE[code][1], { code, msg: TABLE[code][2] }];

test.each(TABLE)('code %i is %i %s', async (code) => {
  expect(outcome(await returning(`{ code: ${code} }`))).toEqual(row(code));
});

test('code -1 is the body as plain text', async () => {
  const answer = await returning(`{ code: -1, body: 'é\\n' }`);
  expect([...outcome(answer), answer.headers.get('content-type')]).toEqual([200, 'é\n', 'text/plain; charset=utf-8']);
});

test.each([
  ['GET /', 1],
  ['GET /p', 1],
  ['GET /p/v1/', 1],
  ['GET /p/one/x', 1],
  ['GET /p/v1/%zz', 1],
  ['DELETE /p/v1/x', 2],
  ['PUT /p/v1/x', 2],
  ['GET /none/v1/x', 3],
  ['GET /p/v2/x', 3],
  ['GET /slp/v1/x', 3],
  ['GET /versions/v1/x', 3],
  ['GET /@none/p/v1/x', 3],
])('%s is code %i', async (route, code) => {
  expect(outcome(await call(host, route))).toEqual(row(code));
});

test.each([
  [`{ code: 0, body: 'done' }`, { code: 0, msg: 'done' }],
  [`{ code: 0, body: '' }`, { code: 0, msg: '' }],
  [`{ code: 0, body: null }`, { code: 0, msg: 'OK' }],
  [
    `{ code: 0, body: { RoomName: 'A', Inner: { KeepCase: [1] } } }`,
    { code: 0, msg: 'OK', roomname: 'A', inner: { KeepCase: [1] } },
  ],
  [`{ code: 0, body: new Map([['A', 1]]) }`, { code: 0, msg: 'OK', a: 1 }],
  [`{ code: 0, body: new (class { Size = 2; }) }`, { code: 0, msg: 'OK', size: 2 }],
  [`{ code: 0, body: { Msg: 'mine' } }`, { code: 0, msg: 'mine' }],
  [`Promise.resolve({ code: 0 })`, { code: 0, msg: 'OK' }],
  [`(task.setFinished(), { code: 0 })`, { code: 0, msg: 'OK' }],
])('%s is 200 %j', async (expression, json) => {
  expect(outcome(await returning(expression))).toEqual([200, json]);
});

test.each([
  ['(() => { throw new Error("private") })()', 4],
  ['Promise.reject(1)', 4],
  ['(Promise.reject(1), new Promise(() => {}))', 4],
  [`{ code: -1, body: 'x'.repeat(5e6) }`, 4],
  [`Promise.resolve({ code: -1, body: 'x'.repeat(5e6) })`, 4],
  ['{ code: 99 }', 5],
  ['undefined', 5],
  [`{ code: '0' }`, 5],
  ['{ code: 9, codes: { 9: { status: 101, msg: "x" } } }', 5],
  ['{ code: 0, body: 5 }', 6],
  ['{ code: 0, body: true }', 6],
  ['{ code: 0, body: [1] }', 6],
  ['{ code: 0, body: { a: 1n } }', 6],
  ['{ code: -1, body: { a: 1 } }', 6],
  ['{ code: -1 }', 6],
])('%s is code %i', async (expression, code) => {
  expect(outcome(await returning(expression))).toEqual(row(code));
  await host.untilTablesEmpty();
});

test("the plugin's own codes are used, and win over the system's", async () => {
  const codes = `codes: { 0: { status: 201, msg: 'Made' }, 100: { status: 418, msg: 'Tea' }, '-1': { status: 202, msg: '' } }`;
  expect(outcome(await returning(`{ code: 100, ${codes} }`))).toEqual([418, { code: 100, msg: 'Tea' }]);
  expect(outcome(await returning(`{ code: 0, ${codes} }`))).toEqual([201, { code: 0, msg: 'Made' }]);
  expect(outcome(await returning(`{ code: -1, body: 'x', ${codes} }`))).toEqual([202, 'x']);
  expect(outcome(await returning(`{ code: 3, ${codes} }`))).toEqual(row(3));
});

test('its headers are sent, but cannot set a cookie, split the response or run script', async () => {
  const own = {
    'X-Mine': 'yes',
    'set-COOKIE': 'a=1',
    'X-Split': 'a\r\nSet-Cookie: b=2',
    'X: y\r\nZ': '1',
    'Content-Length': '1',
    'Content-Security-Policy': '',
    'Content-Type': 'text/HTML',
    Refresh: '0;url=/',
  };
  const { headers, body } = await returning(JSON.stringify({ code: -1, body: '<script>1</script>', headers: own }));
  expect(body).toBe('<script>1</script>');
  expect(Object.fromEntries(headers)).toEqual({
    'x-mine': 'yes',
    'content-type': 'text/plain; charset=utf-8',
    'content-length': '18',
    'content-security-policy': "sandbox; default-src 'none'",
    'x-content-type-options': 'nosniff',
    connection: 'keep-alive',
    date: expect.any(String),
    'keep-alive': expect.any(String),
  });
  await host.logged(/^API: the header "set-COOKIE" is left out: a plugin may not set it/);
  const xml = await returning(`{ code: -1, body: '<a/>', headers: { 'Content-Type': 'application/xml' } }`);
  expect(xml.headers.get('content-type')).toBe('application/xml');
});

test('paras are decoded, and plugin.json names the versions', async () => {
  expect((await call(host, 'GET /p/v1/a/b%20%C3%A9+?c=d')).body.paras).toBe('a/b é+');
  for (const version of ['v2', 'v3']) expect((await call(host, `GET /versions/${version}/x`)).body).toBe(version);
});
