import { expect, test } from 'vitest';
import { layOut } from '../../src/trace/ladder-layout.ts';
import { redactJson, redactText } from '../../src/trace/redact.ts';
import { startCharging } from '../charging/scene.ts';
import { polite } from '../shipped/shipped.ts';
import { slphost } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { sdp, startSip } from '../support/phone.ts';
import { slp } from '../support/root.ts';
import { call as http, webServer } from '../support/web.ts';

const get = async (host, path, token) => (await http(host, `GET /slphost/v1${path}`, { token })).body;
const latest = async (host) => (await host.settle(), get(host, `/traces/${(await get(host, '/traces'))[0].id}`));
const narrow = (host, body) =>
  host.api('/slphost/v1/tenants/default/tracing', { method: 'PUT', body: JSON.stringify(body) });

/** Each rung in short: `0>1 INVITE`, or a note alone. */
const ladderOf = (trace) =>
  layOut(trace).arrows.map(({ from, to, label }) => (from === to ? label : `${from}>${to} ${label}`));

test('a first call is traced with no setting, on a SIP leg as the wire has it', async () => {
  const { host, phone } = await startSip({ sip: { users: { alice: 'password' } } });
  const [alice, bob] = [await phone('alice@localhost', { password: 'password' }), polite(await host.connect('bob@x'))];
  const answered = alice.ask('INVITE', 'sip:bob@x', { body: sdp('a') });
  const leg = await bob.next();
  expect(await latest(host)).toMatchObject({
    isLive: true,
    method: 'INVITE',
    from: 'alice@localhost',
    to: 'bob@x',
    slp: 'b2bua',
  });
  bob.answer(leg, 200, { Body: sdp('b') });
  const ok = await answered;
  await host.advance(500);
  alice.follow(ok, 'ACK');
  await bob.next({ Type: 'ACK' });
  alice.follow(ok, 'BYE');
  const trace = await latest(host);
  expect(trace).toMatchObject({
    isLive: false,
    code: 200,
    durationMs: 500,
    parties: [{ protocol: 'SIP' }, { protocol: 'JSIP' }],
  });
  expect(ladderOf(trace)).toEqual([
    ...[
      '0>1 INVITE',
      '1>0 100 Trying',
      '1>2 INVITE',
      '2>1 200 OK',
      '1>0 200 OK',
      '1>0 200 OK, again',
      '0>1 ACK',
      '1>2 ACK',
    ],
    ...['0>1 BYE', '1>0 200 OK (BYE)', '1>2 BYE', '2>1 200 OK (BYE)'],
  ]);
  expect(trace.events[0].detail).toMatch(/^INVITE sip:bob@x SIP\/2.0\r\n.*\r\nAuthorization: \[hidden\]\r\n.*m=audio/s);
});

test('notifications, credit control, features and logs are on the ladder in order', async () => {
  const web = await webServer((_, response) => response.writeHead(500).end('down'));
  const profile = { RestSendCallNotification: { DestinationUrl: web.origin } };
  const { host, alice, call, over } = await startCharging({ profile, config: { egress: [web.origin] } });
  alice.follow((await call()).a, 'BYE', 3);
  await over('I0', 'T1 0');
  const trace = await latest(host);
  expect(layOut(trace).lifelines.map(({ role }) => role)).toEqual(['JSIP', 'SLP', 'JSIP', 'HTTP', 'Diameter']);
  expect(ladderOf(trace).join('\n')).toMatch(
    /^0>1 INVITE\nRecordTimestamps, .*DetermineCharging.*\n1>3 POST \/calldirection\/notification\n3>1 500 .*\nRestSendCallNotification.*500.*\n.*OnlineCharging\n1>4 CCR initial\n4>1 CCA 2001\n[^]*1>2 INVITE\n[^]*1>4 CCR termination/,
  );
});

test('a call from the HTTP trigger begins with its request, and a refusal is traced too', async () => {
  const { host, alice } = await startCharging({ servers: 0 });
  await http(host, 'GET /sentinel-sip?subscriber=1&cgpn=1&cdpn=2&token=abc');
  const trace = await latest(host);
  expect(trace).toMatchObject({ method: 'HTTP', code: 200, isLive: false, to: /token=\[hidden\]$/ });
  expect(ladderOf(trace)).toContain('INVITE to tel:1 gets 480: No user, server or trunk of that name can be reached');
  await alice.ask('none');
  expect(ladderOf(await latest(host))).toEqual(['0>1 MESSAGE', '1>0 404 Not Found (MESSAGE)']);
});

test('credentials are hidden, and all else is kept', () => {
  const hide = (text) => text.replaceAll('granted', '[secret]');
  const lines = [
    'Proxy-Authorization: Digest a=S,\r\n b=S',
    'x-api-key:S',
    'info: X-Access-Key: S',
    '?privateKey=S password="S S" wss://u:S@h',
    '{"relid":"S","tokens":["S"]}',
    'Set-Cookie: a=S',
    'GET /a?user=1&access_token=S&key=S',
    'https://user:S@host <sip:user:S@host;relid=S>',
    '{"name":"a", "newPassword" : "S\\"S"}',
    'a=crypto:1 AES inline:S|2^20\r\na=ice-pwd:S',
  ];
  for (const line of lines) expect(redactText(line, hide), line).not.toMatch(/S(?!et|\b in)/);
  const plain = 'INVITE sip:bob@x:5060 SIP/2.0\r\nFrom: <sip:a@[::1]>;tag=1\r\nVia: SIP/2.0/UDP a:5060';
  expect(redactText(plain, hide)).toBe(plain);
  expect(JSON.parse(redactJson({ Token: 1, Body: { deep: [{ secret: {} }, 'granted'] } }, hide).json)).toEqual({
    Token: '[hidden]',
    Body: { deep: [{ secret: '[hidden]' }, '[secret]'] },
  });
  expect(redactText('token'.repeat(1e6), hide)).toMatch(/… \(5000000 characters in all\)$/);
});

test('tracing can be narrowed to a user, a plugin or a sample, and keeps to its rate', async () => {
  const host = await startHost({ shipped: ['echo', 'b2bua'] });
  const [alice, bob] = [await host.connect('alice@x'), await host.connect('carol@x')];
  const traced = async (narrowing, times = 1) => {
    const before = (await get(host, '/traces')).length;
    await Promise.all([narrow(host, narrowing), host.advance(1000)]);
    for (let count = 0; count < times; count++)
      for (const party of [alice, bob]) for (const name of ['echo', 'b2bua']) await party.ask(name);
    const all = await get(host, '/traces');
    return all.slice(0, all.length - before).map(({ from, slp }) => `${from} ${slp}`);
  };
  expect(await traced({ user: 'carol', plugin: 'echo' })).toEqual(['carol@x echo']);
  expect(await traced({ percent: 0 })).toEqual([]);
  expect(await traced({ percent: 1e-9 })).toEqual([]);
  expect(await traced({}, 5)).toHaveLength(5);
  await alice.call(await host.connect('bob@x'), 'b2bua');
  expect(await get(host, '/traces?method=INVITE&search=BOB')).toHaveLength(1);
  expect(await get(host, '/traces?search=nobody')).toEqual([]);
  expect((await narrow(host, { percent: 101 })).status).toBe(400);
});

test('the ring and each trace are bounded, and a live call outlasts those that are over', async () => {
  const chatty = slp(
    `process(msg) { for (let n = 0; n < 1500; n++) task.logDebug('x'), task.logInfo('%d', n); reply(msg); }`,
  );
  const host = await startHost({
    shipped: ['echo', 'b2bua'],
    plugins: { chatty },
    config: { limits: { traceSize: '1MiB', traceRate: 1000, logRate: 5000 } },
  });
  const alice = await host.connect('alice@x');
  await alice.call(await host.connect('bob@x'), 'b2bua');
  const large = () => alice.ask('echo', 'x'.repeat(100_000));
  for (let count = 0; count < 40; count++) await large();
  expect(await latest(host)).toMatchObject({ events: [], omitted: 2 });
  for (let count = 0; count < 40; count++) await Promise.all([host.advance(1000), large()]);
  expect(JSON.parse((await latest(host)).events[0].detail)).toMatchObject({
    Type: 'MESSAGE',
    CSeq: 1,
    Body: /characters in all\)$/,
  });
  const kept = await get(host, '/traces');
  expect([kept.length < 20, kept.at(-1).method]).toEqual([true, 'INVITE']);
  await alice.ask('chatty');
  expect(await latest(host)).toMatchObject({ events: { length: 1000 }, omitted: 502, code: 200 });
});

test('a tenant’s token shows that tenant alone', async () => {
  const [operator, token] = ['operator-0123456789', 'acme-0123456789abc'];
  const config = { auth: { operatorToken: operator }, tenants: { acme: { domains: ['acme.test'], token } } };
  const host = await startHost({ shipped: ['echo', '@acme/echo'], config });
  for (const userid of ['alice@x', 'bob@acme.test']) await (await host.connect(userid)).ask('echo');
  const all = await get(host, '/traces', operator);
  const { id } = all.find(({ tenant }) => tenant === 'default');
  expect([all.length, await get(host, '/traces', token)]).toMatchObject([2, [{ from: 'bob@acme.test' }]]);
  expect(await get(host, '/host', token)).toMatchObject({
    isOperator: false,
    tenants: [{ name: 'acme', domain: 'acme.test' }],
  });
  for (const path of [
    `/traces/${id}`,
    `/traces/${id}/script`,
    '/traces?tenant=default',
    '/tenants/default/tracing',
    '/tenants/default/registrations',
  ])
    expect(await get(host, path, token), path).toHaveProperty('error');
  expect([(await http(host, 'GET /slphost/v1/traces')).status, (await http(host, 'GET /console/')).status]).toEqual([
    401, 200,
  ]);
});

test('slphost trace draws a call with a SIP phone, and exports a script that slphost play replays', async () => {
  const { host, registered } = await startSip();
  const [alice, bob] = [polite(await host.connect('alice\u202e@x')), await registered('bob@localhost')];
  const command = (...words) => slphost([...words, '--api', host.urls.api]);
  expect(await command('trace')).toMatchObject({ code: 1, stderr: /nothing has been traced yet/ });
  const invite = alice.start('INVITE', undefined, { 'Request-URI': 'bob@localhost', Body: sdp('a') });
  const b = await bob.next();
  for (const code of [180, 200]) bob.answer(b, code, { body: sdp('b') });
  await Promise.all([alice.next({ Code: 180 }), alice.next({ Code: 200 })]);
  alice.follow(invite, 'ACK', 2, { RelatedID: 1 });
  await host.advance(200_000);
  alice.follow(invite, 'UPDATE', 3);
  await host.settle();
  bob.follow(b, 'BYE');
  await host.untilTablesEmpty();

  const { stdout } = await command('trace', '--search', 'bob');
  expect(stdout).toMatch(
    /INVITE from alice\\u202e@x to bob@localhost: 200\n\n +alice\\u202e@x +b2bua +bob@localhost\n +0.000 │─+ INVITE ─+▶│ +│\n/,
  );
  expect(stdout).toMatch(/200.000 │ +│◀─+ BYE ─+│/);
  expect((await command('trace', '--whole')).stdout).toMatch(/\n +Max-Forwards: 70\n/);
  expect((await command('trace', '--list')).stdout).toMatch(/^ID .*\n\w{12} .* b2bua +INVITE .* 200\n$/);
  host.root.write('call.json', (await command('trace', '--script')).stdout);
  await alice.close();
  const played = await slphost(['play', host.root.at('call.json'), '--url', host.urls.rtc]);
  expect(played).toMatchObject({ code: 0, stdout: /180 Ringing.*BYE.*\nok .*alice.*\nok .*bob@localhost/s });
});

test('in a replay, a party that was lost hangs up', async () => {
  const host = await startHost({ shipped: ['b2bua'] });
  const [alice, bob] = [polite(await host.connect('alice@x')), await host.connect('bob@x')];
  await alice.call(bob, 'b2bua');
  await host.disconnect(bob);
  await host.advance(30_000);
  const trace = await latest(host);
  expect(ladderOf(trace).slice(-3)).toEqual(['bob@x is lost', '1>0 BYE', '0>1 200 OK (BYE)']);
  host.root.write('call.json', JSON.stringify(await get(host, `/traces/${trace.id}/script`)));
  expect(await slphost(['play', host.root.at('call.json'), '--url', host.urls.rtc])).toMatchObject({ code: 0 });
});
