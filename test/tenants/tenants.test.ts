import { symlinkSync } from 'node:fs';
import { expect, test } from 'vitest';
import { serve } from '../support/command.ts';
import { startHost } from '../support/host.ts';
import { steadyLoad } from '../support/load.ts';
import { besideCalls, runnerOf, withAcme } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';

const relids = slp(`process(msg) { reply(msg, task.newRelId((related) => reply(related, 'related'))); }`);
const runnerNames = (host) => [...host.host.supervisor.runners].map(({ name }) => name).sort();

test('each tenant has its own plugins, conf, default SLP, realm and labels', async () => {
  const who = answering(`readFile('name.txt') + ' ' + realm()`);
  const host = await startHost({
    config: withAcme({ defaultSlp: 'who' }),
    plugins: { who, '@acme/who': who, '@nobody/who': who },
    files: { 'conf/who/name.txt': 'operator', 'conf/@acme/who/name.txt': 'acme' },
  });
  for (const userid of ['a@acme.test', 'b@ACME.test', 'sip:c@acme.test:5060', 'acme.test', 'x@y@acme.test'])
    expect((await (await host.connect(userid)).ask(undefined)).Body, userid).toBe('acme acme.test');
  for (const userid of ['a@x', 'a@sub.acme.test', 'acme.test@x', 'a']) {
    const party = await host.connect(userid);
    expect([(await party.ask('who')).Body, (await party.ask(undefined)).Code]).toEqual(['operator localhost', 404]);
  }
  await host.untilMetric('tasks_ended_total', { tenant: 'acme', slp: 'who' }, 5);
  await host.logged(/^plugins\/@nobody is ignored: the configuration has no such tenant/);
  expect(runnerNames(host)).toEqual(['acme', 'default']);
});

test("a tenant reaches another's SLPs, relids and users only as far as it is granted them", async () => {
  const host = await startHost({
    config: withAcme(),
    shipped: ['echo', '@acme/b2bua'],
    plugins: { relids, hidden: relids },
  });
  const [alice, carol] = [await host.connect('alice@acme.test'), await host.connect('carol@x')];
  const [open, hidden] = [(await carol.ask('relids')).Body, (await carol.ask('hidden')).Body];
  const byRelid = async (relid) => (await alice.ask(undefined, '', { Router: `x;relid=${relid}` })).Code;
  const toCarol = async () => (await alice.ask('b2bua', '', { 'Request-URI': 'carol@x' })).Code;
  carol.onMessage = (message) => message.Type === 'MESSAGE' && carol.answer(message, 200);
  for (const name of ['echo', 'default/echo', '../echo']) expect((await alice.ask(name)).Code).toBe(404);
  expect([await byRelid(open), await toCarol(), (await carol.ask('b2bua')).Code]).toEqual([404, 480, 404]);

  await host.reload(withAcme({ grants: { slps: ['default/relids'], users: ['default'] } }));
  expect([(await alice.ask('relids')).Code, await byRelid(open), await toCarol()]).toEqual([200, 200, 200]);
  expect([(await alice.ask('echo')).Code, await byRelid(hidden), (await carol.ask('b2bua')).Code]).toEqual([
    404, 404, 404,
  ]);
});

test("neither a tenant's user nor its plugin can touch another's dialogue", async () => {
  const meddle = slp(`process(msg) {
    for (const id of [msg.body, msg.body + '~1', msg.body + '~2']) {
      sendJsipTerm(id);
      sendMsg(jsipMsgReq('BYE', 'dave@x', 'a', 'b', id));
    }
    reply(msg);
  }`);
  await besideCalls({ plugins: { meddle } }, async ({ host, alice }) => {
    const [carol, dave] = [await host.connect('carol@x'), await host.connect('dave@x')];
    const { a, b } = await carol.call(dave, 'b2bua');
    for (const leg of [a, b]) {
      alice.follow(leg, 'BYE', 5);
      await alice.next({ Code: 481 });
      await alice.ask('meddle', leg.DialogueID);
    }
    carol.follow(a, 'INFO', 3);
    await dave.next({ Type: 'INFO' });
  });
});

test("a tenant's folder cannot be a link to what is not its own", async () => {
  const host = await startHost({
    config: withAcme(),
    shipped: ['echo'],
    files: { 'plugins/@acme/.v1/index.ts': answering(`readFile('slphost.yaml')`), 'conf/@acme/.keep': '' },
  });
  symlinkSync('../echo', host.root.at('plugins/@acme/stolen'));
  await host.logged(/plugins\/@acme\/stolen is a link that leads out of its tenant's folder/);
  symlinkSync('..', host.root.at('conf/@acme/spy'));
  symlinkSync('.v1', host.root.at('plugins/@acme/spy'));
  await host.logged(/conf\/@acme\/spy is a link that leads out/);
  symlinkSync('.v1', host.root.at('plugins/@acme/own'));
  await host.logged(/^loaded$/, { slp: 'own' });
});

test('runners are shared or kept apart as configured', async () => {
  const plugins = {
    '@acme/a': answering(1),
    '@acme/b': answering(1),
    '@acme/c': answering(1),
    '@beta/a': answering(1),
  };
  const acme = { runner: 'small', plugins: { b: { runner: 'own' } } };
  const host = await startHost({ plugins, config: withAcme(acme, { others: { beta: { runner: 'small' } } }) });
  expect(runnerNames(host)).toEqual(['acme/b', 'small']);
  expect(runnerOf(host, 'small').isolates).toHaveLength(3);
});

test('SIGHUP adds, changes and removes a tenant with no call dropped, and a wrong file changes nothing', async () => {
  const host = await serve({
    shipped: ['b2bua', 'echo', '@acme/b2bua'],
    plugins: { '@acme/key': answering(`secret('KEY')`) },
  });
  let reloads = 0;
  const reload = async (config, outcome = /^the configuration is reloaded/) => {
    host.root.configure(config);
    host.child.kill('SIGUSR1');
    host.child.kill('SIGHUP');
    reloads++;
    const said = () => host.lines.filter(({ msg }) => msg.startsWith('the configuration'));
    await expect.poll(() => said().length).toBe(reloads);
    expect(said().at(-1).msg).toMatch(outcome);
  };
  const load = await steadyLoad(host, 'x', { calls: 1, messages: 1 });
  const [alice, bob] = [await host.connect('alice@acme.test'), await host.connect('bob@acme.test')];
  const before = await alice.call(bob, 'b2bua');

  await reload(withAcme({ secrets: { KEY: 'first' } }));
  expect((await alice.ask('key')).Body).toBe('first');
  const during = await alice.call(bob, 'b2bua');
  await reload(withAcme({ secrets: { KEY: 'second' }, runner: 'other', limits: { memory: '64MiB' } }));
  await expect.poll(async () => (await alice.ask('key')).Body).toBe('second');
  await reload(withAcme({ domain: [] }), /stays as it was: .*unknown key tenants.acme.domain; did you mean domains/);
  expect((await alice.ask('key')).Body).toBe('second');
  await reload({ rtc: { listen: '127.0.0.1:1' }, log: { level: 'debug' } });
  await host.logged(/^rtc.listen has changed, which takes a restart/);
  expect([(await alice.ask('key')).Code, (await alice.ask('echo')).Code]).toEqual([404, 200]);

  for (const { a } of [before, during]) {
    alice.follow(a, 'BYE', 3);
    await alice.next({ Code: 200 });
    bob.answer(await bob.next({ Type: 'BYE' }), 200);
  }
  expect(await load.stop()).toEqual([]);
  await host.untilMetric('plugin_up', { tenant: 'acme' }, undefined);
  await host.logged(/^unloaded$/, { tenant: 'acme', level: 'debug' });
  host.child.kill('SIGQUIT');
  expect([await host.exited, host.stderr]).toEqual([0, '']);
});

const counting = (more = '') =>
  slp(`newSlpCtx: (saved) => ({ n: saved ?? 0 }), ${more} process(msg) { reply(msg, ++task.getCtx().n); }`);

test("an idle tenant's runner stops, and starts again on demand with the state that was saved", async () => {
  const options = {
    plugins: { p: counting('saveCtx: (ctx) => ctx.n,') },
    shipped: ['echo'],
    config: { limits: { idleTime: '10m' } },
  };
  await besideCalls(options, async ({ host, alice }) => {
    expect((await alice.ask('p')).Body).toBe(1);
    host.clock.advance(9 * 60_000);
    expect((await alice.ask('p')).Body).toBe(2);
    await host.untilMetric('tasks_ended_total', { slp: 'p' }, 2);
    host.clock.advance(13 * 60_000);
    await expect.poll(() => runnerNames(host)).toEqual(['default']);
    expect(await host.metric('plugin_up', { tenant: 'acme' })).toBe(2);
    for (let count = 0; count < 3; count++) alice.start('MESSAGE', 'p');
    for (const Body of [3, 4, 5]) await alice.next({ Body });
    expect(await host.metric('plugin_restarts_total')).toBe(0);
    await host.deploy('@acme/echo', answering(`'changed in its sleep'`));
    expect((await alice.ask('echo')).Body).toBe('changed in its sleep');
  });
});

test.each([
  ['a ctx that it cannot save', counting()],
  ['a saveCtx that fails', counting('saveCtx() { throw 1; },')],
  ['a large state', counting(`saveCtx: () => 'x'.repeat(70_000),`)],
  ['a timer', slp(`onLoad() { setTimeout(() => {}, 1e9); }, process(msg) { reply(msg); }`)],
  ['a relid', relids],
])('%s keeps a plugin awake', async (_, p) => {
  const host = await startHost({ plugins: { p } });
  const alice = await host.connect('alice');
  await alice.ask('p');
  host.clock.advance(3_600_000);
  await host.untilMetric('plugin_queued_events', {}, 0);
  await alice.ask('p');
  expect(host.lines.filter(({ slp }) => slp === 'p').map(({ msg }) => msg)).toEqual(['loaded']);
});

test('a plugin cannot keep a secret that is withdrawn by failing to load without it', async () => {
  const p = slp(`onLoad() { secret('KEY'); }, process(msg) { console.log(secret('KEY')); reply(msg); }`);
  await besideCalls({ acme: { secrets: { KEY: 'a long secret' } }, plugins: { p } }, async ({ host, alice }) => {
    const call = alice.start('INVITE', 'p');
    await alice.next({ Code: 200 });
    await host.reload(withAcme());
    await expect.poll(async () => (await alice.ask('p')).Code).toBe(503);
    alice.follow(call, 'INFO', 2);
    await alice.next({ Code: 200 });
    expect(JSON.stringify(host.lines)).not.toContain('a long secret');
  });
});

test('a plugin whose first start fails is tried again', async () => {
  const p = slp(
    `async newSlpCtx() { if (await store.compareAndSet('tried', undefined, 1)) throw 1; }, process(msg) { reply(msg); }`,
  );
  const host = await startHost({ plugins: { p } });
  const alice = await host.connect('alice');
  expect((await alice.ask('p')).Code).toBe(503);
  host.clock.advance(250);
  expect((await alice.ask('p')).Code).toBe(200);
});
