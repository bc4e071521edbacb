import { Validator } from '@seriousme/openapi-schema-validator';
import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { expectHit, withAcme } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';
import { call } from '../support/web.ts';

const [OPERATOR, ACME] = ['operator-0123456789', 'acme-01234567890123'];
const json = { headers: { accept: 'application/json' } };
const RULE = '-'.repeat(60);
const said = async (host, route) => {
  const { status, body } = await call(host, route);
  return `${status} ${body.trimEnd()}`;
};

test('/slpm lists, binds and removes SLPs, and that survives a restart', async () => {
  const host = await startHost({ shipped: ['echo', 'b2bua'] });
  await (await host.connect('alice')).ask('echo');
  await host.settle();
  expect((await call(host, 'GET /slpm/v1/slps')).body.replace(/\d{4}-\d\d-\d\d [\d:.]{12}/g, 'T').split('\n')).toEqual([
    'slp\t\tused\t\tusing\t\tfile\t\ttime',
    RULE,
    'b2bua\t0\t0\tb2bua\tT',
    'echo\t1\t0\techo\tT',
    RULE,
    '',
  ]);
  expect(await said(host, 'POST /slpm/v1/default?file=echo.so')).toBe('200 Load SLP default echo.so successd');
  expect(await said(host, 'DELETE /slpm/v1/echo')).toBe('200 Delete SLP echo successd');
  expect(await said(host, 'DELETE /slpm/v1/echo')).toBe('404 Cannot delete slp echo');
  expect(await said(host, 'POST /slpm/v1/x?file=../echo')).toBe(
    '404 Load SLP x ../echo failed, there is no such plugin',
  );
  expect(await said(host, 'POST /slpm/v1/a%0Ab?file=echo')).toMatch(/^400 Load SLP a\\u\{a\}b echo failed, the name/);

  const next = await host.restart();
  const alice = await next.connect('alice');
  expect([(await alice.ask(undefined, 'hi')).Body, (await alice.ask('echo')).Code]).toEqual(['hi', 404]);
  expect((await call(next, 'GET /slpm/v1/slps', json)).body).toMatchObject({
    code: 0,
    slps: [{ slp: 'b2bua' }, { slp: 'default', file: 'echo' }],
  });
  expect((await call(next, 'POST /slpm/v1/echo?file=echo', json)).body).toEqual({
    code: 0,
    msg: 'Load SLP echo echo successd',
  });
  expect((await alice.ask('echo')).Code).toBe(200);
});

test('/apim does the same for APIs, but not for those that are built in', async () => {
  const host = await startHost({ shipped: ['chatroom', 'echo'] });
  expect(await said(host, 'POST /apim/v1/chat.v2?file=chatroom')).toBe('200 Load API chat.v2 chatroom successd');
  expect(await said(host, 'DELETE /apim/v1/chatroom.v1')).toBe('200 Delete API chatroom.v1 successd');
  expect(await said(host, 'DELETE /apim/v1/slpm.v1')).toBe('403 Cannot delete api slpm.v1');
  expect(await said(host, 'POST /apim/v1/runtime.v1?file=chatroom')).toMatch(/^403 .* built in/);
  expect(await said(host, 'POST /apim/v1/e.v1?file=echo')).toMatch(/^400 .* exports no apiInstance/);
  expect(await said(host, 'POST /apim/v1/e?file=chatroom')).toMatch(/^400 .* like chatroom.v1/);

  const next = await host.restart();
  expect(await said(next, 'GET /apim/v1/apis')).toBe(
    ['200 api\t\tfile', RULE, 'chat.v2\tchatroom', 'apim.v1', 'runtime.v1', 'slphost.v1', 'slpm.v1', RULE].join('\n'),
  );
  expect([
    (await call(next, 'GET /chat/v2/rooms')).body.code,
    (await call(next, 'GET /chatroom/v1/rooms')).body.code,
  ]).toEqual([0, 3]);
});

test.each([
  ['{ "format": 2, "names": [] }', /names.json has format 2, from a newer slphost/],
  ['{ "format": 1, "names": [{}] }', /names.json is damaged: names.0.tenant is wrong/],
])('names that cannot be read stop the start, and are not overwritten', async (text, message) => {
  const host = await startHost();
  host.root.write('data/names.json', text);
  await expect(host.restart()).rejects.toThrow(message);
});

test("/runtime shows the tables, and to a tenant's token only its part", async () => {
  const config = withAcme({ token: ACME }, { auth: { operatorToken: OPERATOR } });
  const host = await startHost({ config, shipped: ['b2bua'], plugins: { '@acme/r': answering('task.newRelId()') } });
  const [carol, dave, alice] = await Promise.all(['carol', 'dave', 'alice@acme.test'].map((id) => host.connect(id)));
  const { b } = await carol.call(dave, 'b2bua', { DialogueID: 'a\tb\nc' });
  dave.follow(b, 'INFO', 9);
  await carol.next({ Type: 'INFO' });
  const relid = (await alice.ask('r')).Body;
  const view = async (name, token = OPERATOR) => (await call(host, `GET /runtime/v1/${name}`, { token, ...json })).body;

  expect(await view('jstack')).toMatchObject({
    connections: expect.arrayContaining([{ tenant: 'default', userid: 'carol', state: 'connected', dialogues: 1 }]),
    sessions: [{ state: 'established' }, { state: 'established' }],
    transactions: expect.arrayContaining([
      expect.objectContaining({ userid: 'dave', direction: 'in', method: 'INFO', cseq: 9 }),
    ]),
  });
  expect(await view('distribute')).toMatchObject({
    dialogues: [
      { dialogue: 'a\tb\nc', slp: 'b2bua', task: 1 },
      { dialogue: b.DialogueID, task: 1 },
    ],
    relids: [{ tenant: 'acme', relid, slp: 'r', task: 1 }],
  });
  expect((await view('stack')).isolates).toContainEqual(
    expect.objectContaining({ slp: 'b2bua', state: 'live', runner: 'default' }),
  );
  expect(await view('jstack?limit=1')).toMatchObject({ connections: [{}], totals: { connections: 3 } });
  expect((await call(host, 'GET /runtime/v1/jstack', { token: OPERATOR })).body).toContain(
    'carol\ta\\u{9}b\\u{a}c\testablished\n',
  );
  for (const name of ['jstack', 'distribute', 'stack'])
    expect(JSON.stringify(await view(name, ACME))).not.toMatch(/default|carol|b2bua/);
  expect((await view('other')).code).toBe(3);
});

test('a call can be listed and ended, ringing or established', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [await host.connect('alice'), await host.connect('bob')];
  const calls = '/slphost/v1/tenants/default/calls';
  await alice.call(bob, 'b2bua');
  alice.start('INVITE', 'b2bua', { 'Request-URI': 'bob' });
  const ringing = await bob.next({ Type: 'INVITE' });
  const { body: listed } = await call(host, `GET ${calls}?userid=bob`);
  expect(listed.map(({ legs }) => legs.map(({ state }) => state))).toEqual([
    ['established', 'established'],
    ['called', 'calling'],
  ]);

  await call(host, `DELETE ${calls}/${listed[0].id}`);
  for (const party of [alice, bob]) party.answer(await party.next({ Type: 'BYE' }), 200);
  await call(host, `DELETE ${calls}/${listed[1].id}`);
  await alice.next({ Code: 487 });
  bob.answer(await bob.next({ Type: 'CANCEL' }), 200);
  bob.answer(ringing, 487);
  await bob.next({ Type: 'ACK' });
  await host.untilTablesEmpty();
  expect([...alice.inbox, ...bob.inbox]).toEqual([]);
  expect((await call(host, `DELETE ${calls}/${listed[0].id}`)).status).toBe(404);
});

test('a log can be followed, until the token is withdrawn', async () => {
  const talker = slp('process(msg) { console.log(msg.body); reply(msg); }');
  const auth = { operatorToken: OPERATOR };
  const host = await startHost({
    config: withAcme({ token: ACME }, { auth }),
    plugins: { p: talker, '@acme/p': talker, '@acme/q': talker },
  });
  const [alice, carol] = [await host.connect('alice@acme.test'), await host.connect('carol')];
  await alice.ask('p', 'before');
  const response = await host.api('/slphost/v1/logs?plugin=p&lines=1&follow=true', {
    headers: { authorization: `Bearer ${ACME}` },
  });
  let text = '';
  const read = (async () => {
    for await (const chunk of response.body) text += Buffer.from(chunk);
  })().catch(() => 'cut');
  await Promise.all([carol.ask('p', 'not hers'), alice.ask('q', 'another plugin')]);
  await alice.ask('p', 'after');
  await expect.poll(() => text.match(/(?<="msg":")[^"]+/g)).toEqual(['before', 'after']);
  await host.reload(withAcme({}, { auth }));
  await alice.ask('p', 'too late');
  expect([await read, text.includes('too late')]).toEqual(['cut', false]);
});

test("a tenant's token cannot keep the main thread busy", async () => {
  const host = await startHost({
    config: withAcme({ token: ACME, limits: { apiShare: 1 } }, { auth: { operatorToken: OPERATOR } }),
    shipped: ['@acme/echo'],
  });
  host.apiHeaders = { authorization: `Bearer ${OPERATOR}` };
  const burst = () => Promise.all(Array.from({ length: 20 }, () => call(host, 'GET /metrics', { token: ACME })));
  await expect.poll(burst).toContainEqual(expect.objectContaining({ status: 429 }));
  await expectHit(host, 'apiShare', 'tenant');
});

test('the OpenAPI document is valid, and each of its operations is served', async () => {
  const host = await startHost({ shipped: ['echo'] });
  const { body: document } = await call(host, 'GET /slphost/v1/openapi.json');
  expect(await new Validator().validate(document)).toEqual({ valid: true });
  const operations = Object.entries(document.paths).flatMap(([path, item]) =>
    Object.keys(item).map((method) => [method, path]),
  );
  expect(operations.length).toBeGreaterThan(10);
  for (const [method, path] of operations) {
    const { body } = await call(
      host,
      `${method.toUpperCase()} ${path.replace('{tenant}', 'default').replace(/\{\w+\}/, 'none')}`,
    );
    expect(body.code, `${method} ${path}`).toBeUndefined();
  }
  expect(
    await call(host, 'PUT /slphost/v1/tenants/default/plugins/echo/traffic', { json: { version: 1, percent: 101 } }),
  ).toMatchObject({
    status: 400,
    body: { error: /^percent: / },
  });
});
