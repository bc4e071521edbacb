import { expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { besideCalls, expectHit, runnerOf, withAcme } from '../support/neighbours.ts';
import { answering, slp } from '../support/root.ts';

/** Bridges calls, and answers messages, unless a body says `go`. */
const bridgeThat = (misdeed) =>
  slp(`process(msg) {
    if (msg.body === 'go') { ${misdeed}; return; }
    if (msg.type === 'MESSAGE') return msg.code || reply(msg, 'fine');
    if (msg.type === 'ACK') sendMsg(jsipMsgAck(this.answer));
    else if (msg.code) reply(this.invite, (this.answer = msg).body, msg.code);
    else if (msg.type === 'INVITE') {
      const onward = jsipMsgClone((this.invite = msg), task.newDialogueId());
      onward.router = [];
      sendMsg(onward);
    }
  }`);

const CRASH = `'x'.repeat(2e8).split('')`;
const toNobody = (handler = '') =>
  `sendMsg(jsipMsgReq('MESSAGE', 'nobody@x', 'a', 'b', task.newDialogueId(${handler})))`;
const roomy = { turnTime: '15s' };

async function endsAndReturns({ host, alice, bob }, provoke) {
  const { a } = await alice.call(bob, 'bad');
  const request = provoke(a);
  const heard = [await alice.next(), request && (await alice.next())].filter(Boolean);
  expect(heard.map(({ Type, Code }) => Code ?? Type).sort()).toEqual(request ? [500, 'BYE'] : ['BYE']);
  alice.answer(
    heard.find(({ Type }) => Type === 'BYE'),
    200,
  );
  bob.answer(await bob.next({ Type: 'BYE' }), 200);
  await expect.poll(() => alice.ask('bad')).toMatchObject({ Code: 200, Body: 'fine' });
  await host.untilMetric('tenant_buffer_bytes', { tenant: 'acme' }, 0);
}

test.each([
  ['a throw', `throw new Error('no')`, /task failed.*Error: no/],
  ['an endless loop', 'for (;;);', /limits.turnTime/],
  ['a promise loop', 'const again = () => Promise.resolve().then(again); again()', /limits.(turnTime|memory)/],
  ['a backtracking regex', `/^(a+)+$/.test('a'.repeat(60) + 'b')`, /limits.turnTime/],
  ['a growing heap', 'for (const all = []; ; ) all.push(new Array(1e4).fill(1))', /limits.memory/, roomy],
  [
    'growing buffers',
    'for (const all = []; ; ) all.push(new Uint8Array(1e6).fill(1))',
    /allocation failed|memory/,
    roomy,
  ],
  ['one huge array', 'new Array(2e8).fill(1)', /brought down|limits.(memory|turnTime)/],
  ['one huge split', CRASH, /brought down runner acme/, roomy],
  ['keys without end', 'for (let n = 0, all = {}; ; ) all["k" + n++] = n', /brought down|limits.(memory|turnTime)/],
  [
    'a string that doubles',
    `for (let text = 'x'; ; ) (text += text).indexOf('y')`,
    /brought down|memory|length|turnTime/,
  ],
  ['a stack without end', '(function down() { down(); })()', /call stack/],
  ['WebAssembly memory', 'new WebAssembly.Memory({ initial: 16384 })', /WebAssembly is not defined/],
  ['a resizable buffer', 'new ArrayBuffer(1, { maxByteLength: 2 ** 30 }).resize(2 ** 30)', /resizable/],
  ['a flood of logs', `for (;;) console.log('again')`, /limits.turnTime/],
  ['a flood of timers', 'for (;;) setTimeout(() => {}, 1e6)', /limits.turnCommands/],
  ['a flood of sends', `for (;;) ${toNobody()}`, /limits.turnCommands/, roomy],
  [
    'sends that breed',
    `const breed = () => { for (let n = 0; n < 50; n++) ${toNobody('breed')} }; breed()`,
    /more than 500 open requests of one task .limits.queuedEvents/,
    { queuedEvents: 500 },
  ],
  [
    'fetches that breed',
    `const breed = () => { for (let n = 0; n < 50; n++) fetch('nowhere').catch(breed) }; breed()`,
    /flooded its own queue .limits.queuedEvents/,
    { queuedEvents: 100, timers: 100, dialogues: 100 },
  ],
  [
    'large sends that breed',
    `const breed = () => { for (let n = 0; n < 5; n++) sendMsg(jsipMsgReq('MESSAGE', 'nobody@x', 'a'.repeat(1e5), 'b', task.newDialogueId(breed))) }; breed()`,
    /flooded the host's memory .limits.buffers/,
    { buffers: '4MiB' },
  ],
  ['logFatal', `task.logFatal('enough')`, /logFatal: enough/],
])('%s ends its own call on both legs, and nothing else', async (_, misdeed, cause, limits = {}) => {
  const options = { acme: { limits: { memory: '32MiB', ...limits } }, plugins: { bad: bridgeThat(misdeed) } };
  const host = await besideCalls(options, async (scene) => {
    await endsAndReturns(scene, (call) => scene.alice.follow(call, 'INFO', 3, { Body: 'go' }));
    await scene.host.logged(cause, { tenant: 'acme', slp: 'bad' });
  });
  await host.untilTablesEmpty();
});

test.each([
  ['SIGKILL', /died of SIGKILL/],
  ['SIGSTOP', /frozen by a signal/],
])('so does %s for its runner, and the plugin is not blamed', async (signal, cause) => {
  const host = await besideCalls({ plugins: { bad: bridgeThat('') } }, async (scene) => {
    await endsAndReturns(scene, () => void process.kill(runnerOf(scene.host, 'acme').pid, signal));
    await scene.host.logged(cause, { runner: 'acme' });
    expect(await scene.host.metric('plugin_errors_total', { tenant: 'acme' })).toBe(0);
  });
  await host.untilTablesEmpty();
});

test('a runner past its resident memory is killed, and the largest plugin in it is blamed', async () => {
  const hoard = slp(`process(msg) { (globalThis.all ??= []).push(new Uint8Array(5e7).fill(1)); reply(msg); }`);
  const options = {
    config: { runner: { memory: '300MiB' } },
    acme: { limits: { memory: '2GiB', ...roomy } },
    plugins: { hoard },
    shipped: ['echo'],
  };
  await besideCalls(options, async ({ host, alice }) => {
    for (let count = 0; count < 6; count++) await alice.ask('hoard');
    await expectHit(host, 'runnerMemory');
    await host.logged(/moved to runner acme\/hoard/);
    expect(await host.metric('plugin_errors_total', { tenant: 'acme', slp: 'echo' })).toBe(0);
  });
});

test('a plugin that takes a shared runner down does so once, even if it is deleted and comes back', async () => {
  const bad = bridgeThat(CRASH);
  const host = await startHost({
    config: withAcme({ runner: 'default', limits: { memory: '32MiB', ...roomy } }),
    shipped: ['b2bua'],
    plugins: { '@acme/bad': bad },
  });
  const [alice, carol, dave] = await Promise.all(['alice@acme.test', 'carol', 'dave'].map((id) => host.connect(id)));
  expect(await host.metric('runners')).toBe(1);
  expect(await alice.ask('bad', 'go')).toMatchObject({ Code: 500 });
  await host.logged(/moved to runner acme\/bad/, { slp: 'bad' });

  const { a } = await carol.call(dave, 'b2bua');
  host.root.remove('plugins/@acme/bad');
  await host.untilMetric('plugin_up', { slp: 'bad' }, undefined);
  await host.deploy('@acme/bad', bad);
  expect(await alice.ask('bad', 'go')).toMatchObject({ Code: 500 });
  carol.follow(a, 'INFO', 3);
  await dave.next({ Type: 'INFO' });
  expect(await host.metric('runner_restarts_total', { runner: 'default' })).toBe(1);
  expect(await host.metric('plugin_errors_total', { slp: 'b2bua' })).toBe(0);
});

test('past limits.runners, such plugins share one', async () => {
  const acme = { limits: { runners: 0, memory: '32MiB', ...roomy } };
  await besideCalls({ acme, plugins: { bad: bridgeThat(CRASH) } }, async ({ host, alice }) => {
    await alice.ask('bad', 'go');
    await host.logged(/moved to runner acme\/\*/);
    await expectHit(host, 'runners', 'tenant');
  });
});

test('one that keeps failing is quarantined until the operator releases it, or it changes into one that loads', async () => {
  const options = { acme: { limits: { failures: 3 } }, plugins: { bad: bridgeThat(`task.logFatal('no')`) } };
  await besideCalls(options, async ({ host, alice }) => {
    const failThrice = async () => {
      for (let count = 0; count < 3; count++) {
        expect(await alice.ask('bad', 'go')).toMatchObject({ Code: 500 });
        host.clock.advance(20_000);
      }
      expect(await alice.ask('bad')).toMatchObject({ Code: 503, Reason: 'The SLP is quarantined', 'Retry-After': 60 });
    };
    await failThrice();
    await expectHit(host, 'failures');
    expect(await host.metric('plugin_quarantined', { slp: 'bad' })).toBe(1);
    await fetch(`${host.urls.api}/slphost/v1/tenants/acme/plugins/bad/release`, { method: 'POST' });
    await failThrice();

    host.root.write('plugins/@acme/bad/index.ts', 'throw 1');
    await host.logged(/cannot load/);
    expect(await alice.ask('bad')).toMatchObject({ Reason: 'The SLP is quarantined' });
    await host.deploy('@acme/bad', answering(`'mended'`));
    expect(await alice.ask('bad', 'go')).toMatchObject({ Body: 'mended' });
  });
});
