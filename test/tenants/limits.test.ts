import { once } from 'node:events';
import { expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { startHost } from '../support/host.ts';
import { besideCalls, expectHit } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';

const overloaded = (limit) => ({
  Code: 503,
  Reason: expect.stringContaining(limit),
  'Retry-After': expect.any(Number),
});
const spin = (ms) => `for (const end = Date.now() + ${ms}; Date.now() < end; );`;
/** Rings for ever. Messages get 200. */
const ringing = slp(`process(msg) { if (msg.type !== 'CANCEL') reply(msg, '', msg.type === 'INVITE' ? 180 : 200); }`);
/** Does the deed as often as the body says, and answers with the error if there is one. */
const repeating = (deed) =>
  slp(`process(msg) {
    let outcome = 'fine';
    try { for (let n = 0; n < msg.body; n++) { ${deed} } } catch (error) { outcome = error.message; }
    Promise.resolve().then(() => store.get('k')).catch(() => {}).then(() => { reply(msg, outcome); task.setFinished(); });
  }`);

test.each([
  ['timers', 3, 'setTimeout(() => {}, 1e6)'],
  ['relids', 3, 'task.newRelId()'],
  ['metrics', 3, `counter('c' + n)`],
])('limits.%s throws in the task that goes past it', async (limit, value, deed) => {
  await besideCalls(
    { acme: { limits: { [limit]: value } }, plugins: { p: repeating(deed) } },
    async ({ host, alice }) => {
      expect((await alice.ask('p', value)).Body).toBe('fine');
      expect((await alice.ask('p', value + 1)).Body).toMatch(new RegExp(`more than ${value} .*limits.${limit}`));
      await expectHit(host, limit);
    },
  );
});

test.each([
  ['turnCommands', 5, 'for (let n = 1; n < msg.body; n++) setTimeout(() => {}); reply(msg)', 5, 6],
  ['turnBytes', '2KiB', `reply(msg, 'x'.repeat(msg.body))`, 1800, 2048],
  ['turnTime', '1s', `${spin('msg.body')} reply(msg)`, 10, 1100],
  [
    'memory',
    '16MiB',
    'const all = Array.from({ length: msg.body }, () => Array(2 ** 17).fill(1.5)); reply(msg, all.length)',
    4,
    // Clear of the 24 MiB that the young generation has on top.
    64,
  ],
])('limits.%s fails the request that goes past it', async (limit, value, code, within, past) => {
  const plugins = { p: slp(`process(msg) { ${code} }`) };
  await besideCalls({ acme: { limits: { [limit]: value } }, plugins }, async ({ host, alice }) => {
    expect([(await alice.ask('p', within)).Code, (await alice.ask('p', past)).Code]).toEqual([200, 500]);
    await expectHit(host, limit);
  });
});

test.each([
  ['startTime', '300ms', { 'index.ts': 'for (;;);' }],
  ['startTime', '300ms', { 'index.ts': slp('newSlpCtx: () => new Promise(() => {}), process() {}') }],
  ['sourceSize', '1KiB', { 'index.ts': answering(`'${'x'.repeat(1024)}'`) }],
  ['sourceFiles', 2, { 'index.ts': `import './a'; import './b'; ${answering(1)}`, 'a.ts': '1', 'b.ts': '2' }],
  ['buildTime', '1ms', { 'index.ts': answering(`[${'[1],'.repeat(1e5)}]`) }],
])('limits.%s keeps a plugin from loading', async (limit, value, contents) => {
  const files = Object.fromEntries(Object.entries(contents).map(([name, text]) => [`plugins/@acme/p/${name}`, text]));
  await besideCalls({ acme: { limits: { [limit]: value } }, files }, async ({ host, alice }) => {
    expect(await alice.ask('p')).toMatchObject({ Code: 503 });
    await expectHit(host, limit);
  });
});

test.each([
  ['limits', 'tasks', 'plugin'],
  ['limits', 'dialogues', 'plugin'],
  ['limits', 'sessions', 'tenant'],
  ['clients', 'dialogues', 'client'],
])('%s.%s refuses a new call, and takes one again when another has ended', async (section, limit, series) => {
  await besideCalls({ acme: { [section]: { [limit]: 2 } }, plugins: { ringing } }, async ({ host, alice }) => {
    const [first] = [1, 2].map(() => alice.start('INVITE', 'ringing'));
    for (const Code of [180, 180]) await alice.next({ Code });
    alice.start('INVITE', 'ringing');
    await alice.next(overloaded(limit));
    await expectHit(host, limit, series);
    alice.follow(first, 'CANCEL', 2, { RelatedID: 1 });
    for (const Code of [200, 487]) await alice.next({ Code });
    await host.untilMetric('tasks', { slp: 'ringing' }, 1);
    alice.start('INVITE', 'ringing');
    await alice.next({ Code: 180 });
  });
});

test('limits.sessions counts the legs that a plugin starts, too', async () => {
  await besideCalls({ acme: { limits: { sessions: 3 } }, shipped: ['b2bua'] }, async ({ alice, bob }) => {
    await alice.call(bob, 'b2bua');
    alice.start('INVITE', 'b2bua', { 'Request-URI': bob.id });
    await alice.next(overloaded('sessions'));
  });
});

test.each([
  ['limits', 'dialogueRate', 'tenant'],
  ['clients', 'messageRate', 'client'],
])('%s.%s sheds new dialogues, and lets a call end', async (section, limit, series) => {
  await besideCalls(
    { acme: { [section]: { [limit]: 5 } }, shipped: ['echo', 'b2bua'] },
    async ({ host, alice, bob }) => {
      const { a } = await alice.call(bob, 'b2bua');
      for (let count = 0; count < 3; count++) expect((await alice.ask('echo')).Code).toBe(200);
      expect(await alice.ask('echo')).toMatchObject(overloaded(limit));
      await expectHit(host, limit, series);
      alice.follow(a, 'BYE', 3);
      await Promise.all([alice.next({ Code: 200 }), bob.next({ Type: 'BYE' })]);
      host.clock.advance(1000);
      expect((await alice.ask('echo')).Code).toBe(200);
    },
  );
});

test('a client far past its rate is not read for a while, and loses nothing', async () => {
  await besideCalls({ acme: { clients: { messageRate: 2 } }, shipped: ['echo'] }, async ({ host, alice, load }) => {
    for (let count = 0; count < 5; count++) await alice.ask('echo');
    alice.start('MESSAGE', 'echo');
    await load.progress();
    expect(alice.inbox).toEqual([]);
    host.clock.advance(3000);
    await alice.next({ Code: 200 });
  });
});

test('limits.logRate drops lines, and is counted', async () => {
  const options = { acme: { limits: { logRate: 3 } }, plugins: { p: repeating(`console.log('line')`) } };
  await besideCalls(options, async ({ host, alice }) => {
    await alice.ask('p', 2);
    await alice.ask('p', 2);
    expect(host.lines.filter(({ msg }) => msg === 'line')).toHaveLength(3);
    await expectHit(host, 'logRate');
  });
});

test('limits.cpuShare sheds new dialogues first, and then holds back the plugin itself', async () => {
  const p = slp(`process(msg) { if (msg.type === 'INFO') { ${spin(5)} } if (msg.type !== 'ACK') reply(msg); }`);
  await besideCalls({ acme: { limits: { cpuShare: '2%' } }, plugins: { p } }, async ({ host, alice, load }) => {
    const call = alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    let cseq = 1;
    do {
      alice.follow(call, 'INFO', ++cseq);
      await alice.next({ Code: 200 });
    } while ((await alice.ask('p')).Code === 200);
    await expectHit(host, 'cpuShare');

    // At 2%, this is the share of most of a minute.
    for (let count = 0; count < 200; count++) alice.follow(call, 'INFO', ++cseq);
    await alice.next({ Code: 200 });
    const hits = () => host.metric('plugin_limit_hits_total', { limit: 'cpuShare' });
    await expect.poll(hits).toBeGreaterThan(2);
    await load.progress();
    expect(alice.inbox.length).toBeLessThan(190);
    alice.inbox = [];
    alice.onMessage = ({ DialogueID }) => DialogueID === call.DialogueID;
    expect(await alice.ask('p')).toMatchObject(overloaded('cpuShare'));
  });
});

test("a call's messages pass the new dialogues that wait for a slow plugin, and those are shed", async () => {
  const p = slp(`process(msg) { if (msg.type === 'MESSAGE') { ${spin(10)} } reply(msg); }`);
  await besideCalls({ acme: { limits: { queuedEvents: 1000 } }, plugins: { p } }, async ({ host, alice, bob }) => {
    const call = bob.start('INVITE', 'p');
    await bob.next({ Code: 200 });
    await alice.ask('p');
    for (let count = 0; count < 1500; count++) alice.start('MESSAGE', 'p');
    await alice.flush();
    await expectHit(host, 'queuedEvents');
    bob.follow(call, 'INFO', 2);
    await bob.next({ Code: 200 });
    expect(alice.inbox.filter(({ Code }) => Code === 200).length).toBeLessThan(500);

    host.clock.advance(2000);
    await expect.poll(() => alice.inbox.length).toBe(1500);
    expect(alice.inbox).toContainEqual(expect.objectContaining(overloaded('queueTime')));
    await expectHit(host, 'queuedEvents');
    await expectHit(host, 'queueTime');
  });
});

test('once a plugin has been found overloaded, new dialogues are refused at once, until it has kept up for a while', async () => {
  const p = slp(`process(msg) { ${spin(5)} reply(msg); }`);
  const host = await startHost({ plugins: { p } });
  const alice = await host.connect('alice@x');
  const burst = async () => {
    alice.inbox = [];
    for (let count = 0; count < 600; count++) alice.start('MESSAGE', 'p');
    await alice.flush();
    return alice.inbox.filter(({ Code }) => Code === 503).length;
  };
  const waitOut = async (ms) => {
    host.clock.advance(ms);
    await expect.poll(() => alice.inbox.length).toBe(600);
  };
  await alice.ask('p');
  expect(await burst()).toBe(0);
  await waitOut(2000);
  expect(await burst()).toBeGreaterThan(0);
  await waitOut(250);
  host.clock.advance(1000);
  expect(await burst()).toBe(0);
});

test("a client that fills a plugin's queue from inside a dialogue is paused, and loses nothing", async () => {
  const p = slp(`process(msg) {
    if (!msg.code) { this.ask = msg; this.count = 0; return sendMsg(jsipMsgReq('MESSAGE', 'bob@acme.test', 'a', 'b', task.newDialogueId())); }
    if (++this.count % 50 === 0) { ${spin(2)} }
    if (msg.code === 200) reply(this.ask, this.count);
  }`);
  const limits = { queuedEvents: 100, timers: 4000, dialogues: 10 };
  await besideCalls({ acme: { limits }, plugins: { p } }, async ({ host, alice, bob }) => {
    alice.start('MESSAGE', 'p');
    const request = await bob.next();
    for (let count = 0; count < 20_000; count++) bob.answer(request, 183);
    bob.answer(request, 200);
    await alice.next({ Code: 200, Body: 20_001 });
    await expectHit(host, 'queuedEvents');
  });
});

test("limits.buffers bounds what a tenant's open requests take of the host's memory", async () => {
  const p = slp(`process(msg) { if (msg.type === 'INVITE') reply(msg); }`);
  await besideCalls({ acme: { limits: { buffers: '1MiB' } }, plugins: { p } }, async ({ host, alice }) => {
    const call = alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    const leaveOpen = async (cseq) => {
      alice.follow(call, 'INFO', cseq, { Body: 'x'.repeat(200_000) });
      await alice.flush();
      await host.untilMetric('plugin_queued_events', { slp: 'p' }, 0);
    };
    for (const cseq of [2, 3, 4]) await leaveOpen(cseq);
    expect(await alice.ask('p')).toMatchObject(overloaded('buffers'));
    for (const cseq of [5, 6, 7, 8]) await leaveOpen(cseq);
    await alice.next({ CSeq: 8, ...overloaded('buffers') });
    await expectHit(host, 'buffers', 'tenant');
    alice.follow(call, 'BYE', 9);
    await host.untilMetric('tenant_buffer_bytes', { tenant: 'acme' }, 0);
  });
});

test('limits.plugins leaves the rest unloaded until there is room', async () => {
  const plugins = { a: answering(1), b: answering(2) };
  await besideCalls({ acme: { limits: { plugins: 1 } }, plugins }, async ({ host, alice }) => {
    expect([(await alice.ask('a')).Code, (await alice.ask('b')).Code]).toEqual([200, 404]);
    await expectHit(host, 'plugins', 'tenant');
    host.root.remove('plugins/@acme/a');
    await host.logged(/^loaded$/, { slp: 'b' });
  });
});

test('clients.frameSize and clients.jsonDepth', async () => {
  const acme = { clients: { frameSize: '1KiB', jsonDepth: 3 } };
  await besideCalls({ acme, shipped: ['echo'] }, async ({ host, alice }) => {
    expect((await alice.ask('echo', [[1]])).Code).toBe(200);
    expect(await alice.ask('echo', [[[1]]])).toMatchObject({ Code: 400, Reason: /clients.jsonDepth/ });
    const request = JSON.stringify(alice.start('OPTIONS', 'echo'));
    await alice.next();
    alice.send(request.padEnd(1024));
    await alice.next({ Code: 200 });
    alice.send(request.padEnd(1025));
    expect((await alice.closed).code).toBe(1009);
    for (const limit of ['frameSize', 'jsonDepth']) await expectHit(host, limit, 'client');
  });
});

test.each([
  ['clients', 'unreadOutput', 'client'],
  ['limits', 'buffers', 'tenant'],
])('a client that does not read is cut at %s.%s', async (section, limit, series) => {
  const plugins = { p: slp(`process(msg) { reply(msg, 'x'.repeat(100_000), 183); }`) };
  await besideCalls({ acme: { [section]: { [limit]: '1MiB' } }, plugins }, async ({ host, alice }) => {
    const call = alice.start('INVITE', 'p');
    alice.ws.pause();
    for (let cseq = 2; cseq < 250; cseq++) alice.follow(call, 'INFO', cseq);
    await expectHit(host, limit, series);
    await host.untilMetric('tenant_sessions', { tenant: 'acme' }, 0);
    await host.untilMetric('tenant_buffer_bytes', { tenant: 'acme' }, 0);
  });
});

test("clients.users is for each tenant, so one cannot take up another's places", async () => {
  await besideCalls({ acme: { clients: { users: 2 } } }, async ({ host }) => {
    await expect(host.connect('carol@acme.test')).rejects.toThrow('503');
    await Promise.all([host.connect('carol@x'), host.connect('bob@acme.test')]);
    await expectHit(host, 'users', 'client');
  });
});

test('clients.connections is for each address', async () => {
  await besideCalls({ config: { clients: { connections: 6 } } }, async ({ host }) => {
    const [first] = [await host.connect('fifth'), await host.connect('sixth')];
    const [, response] = await once(new WebSocket(`${host.urls.rtc}?userid=seventh`), 'unexpected-response');
    expect([response.statusCode, String((await response.toArray())[0])]).toEqual([
      429,
      expect.stringContaining('clients.connections'),
    ]);
    await host.logged(/clients.connections \(6\)/, { address: '127.0.0.1' });
    expect(await host.metric('client_limit_hits_total', { limit: 'connections' })).toBe(1);
    await host.connect('other', { localAddress: '127.0.0.2' });
    await host.disconnect(first);
    await host.connect('seventh');
  });
});

test("a flood from many of one tenant's sockets is answered whole and in order", async () => {
  await besideCalls({ shipped: ['echo'] }, async ({ host }) => {
    const parties = await Promise.all(Array.from({ length: 20 }, (_, index) => host.connect(`u${index}@acme.test`)));
    const numbers = [...Array(300).keys()];
    for (const party of parties) for (const Body of numbers) party.start('MESSAGE', 'echo', { Body });
    for (const party of parties) await expect.poll(() => party.inbox.map(({ Body }) => Body)).toEqual(numbers);
  });
});

test('pongs and empty frames count towards the rate like any others', async () => {
  await besideCalls({ acme: { clients: { messageRate: 10 } } }, async ({ host, alice, bob }) => {
    for (let count = 0; count < 5000; count++) alice.ws.pong();
    await host.logged(/clients.messageRate/, { userid: alice.id });
    host.clock.advance(1000);
    for (let count = 0; count < 5000; count++) bob.send('');
    await host.logged(/clients.messageRate/, { userid: bob.id });
  });
});

test('limits.series and limits.storeTotal hold for all plugins together', async () => {
  const p = answering(`(counter('a'), await store.set('k', 'x'.repeat(100)).catch((error) => error.message))`);
  const acme = { limits: { series: 1, storeTotal: '300B' } };
  await besideCalls({ acme, plugins: { a: p, b: p } }, async ({ host, alice }) => {
    expect((await alice.ask('a')).Body).toBeUndefined();
    expect((await alice.ask('b')).Body).toMatch(/limits.storeTotal/);
    expect(await host.metric('plugin_events_total', { slp: 'b' })).toBeUndefined();
    for (const limit of ['series', 'storeTotal']) await expectHit(host, limit, 'tenant');
  });
});

test("a plugin's call that fills the buffers still ends, and one with endless addresses does not start", async () => {
  const p = slp(`process(msg) {
    const invite = jsipMsgReq('INVITE', 'bob@acme.test', 'a'.repeat(msg.body), 'b', task.newDialogueId((end) => reply(msg, end.code)));
    invite.body = 'x'.repeat(70_000);
    sendMsg(invite);
  }`);
  await besideCalls({ acme: { limits: { buffers: '64KiB' } }, plugins: { p } }, async ({ host, alice, bob }) => {
    expect((await alice.ask('p', 70_000)).Body).toBe(513);
    bob.onMessage = (message) => message.Type === 'ACK' || bob.answer(message, 486);
    expect([480, 486]).toContain((await alice.ask('p', 1)).Body);
    await host.untilMetric('tenant_sessions', { tenant: 'acme' }, 0);
    await host.untilMetric('tenant_buffer_bytes', { tenant: 'acme' }, 0);
  });
});
