/** An instance that is lost at an awkward moment, and plugins that use their calls in unusual ways. */
import { expect, test } from 'vitest';
import { BRIDGE, callPlugin, startCalls } from './scene.ts';
import { cdrsOf, startCharging } from '../charging/scene.ts';
import { startServices } from '../shipped/call-services.ts';
import { got, polite } from '../shipped/shipped.ts';
import { killRunner } from '../support/neighbours.ts';

const withOrders = (source, orders) => source.replace('const orders = {', `const orders = { ${orders},`);
const service = (features, script) => ({
  source: `// @ts-nocheck
    import { createService, defineFeature } from 'slphost/features';
    export const { getInstance } = createService([${features}].map(defineFeature));`,
  files: { 'conf/p/main.featurescript': script },
  onFailure: 'keep',
});

test.each([false, true])('an idle call outlives its plugin after a request of its own (491: %s)', async (glare) => {
  const scene = await startCalls({
    source: callPlugin(
      `async (call) => { const { leg } = await call.bridge(); await new Promise((r) => setTimeout(r, 100)); await leg.request('UPDATE', { body: 'x' }); }`,
    ),
  });
  const { host, bob } = scene;
  await scene.call();
  await host.advance(100);
  if (glare) {
    bob.answer(await bob.next({ Type: 'UPDATE' }), 491);
    await host.settle();
    await host.advance(4100);
  }
  bob.answer(await bob.next({ Type: 'UPDATE' }), 200);
  await host.settle();
  await scene.kill();
  expect(await scene.heard()).toEqual([[], []]);
});

test.each([false, true])('a request is passed on once (a feature changes its body: %s)', async (changes) => {
  const scene = await startCalls(
    service(
      `{ name: 'Edit', run: ({ outgoing }) => outgoing.forEach(({ message }) => { if (${changes} && message.body) message.body = 'censored'; }) }`,
      'SipMidSession_PartyRequest:::\nfeaturescript S { run Edit }',
    ),
  );
  const { alice, bob, host } = scene;
  const { a } = await scene.call();
  alice.follow(a, 'MESSAGE', 3, { Body: 'secret' });
  await bob.next({ Type: 'MESSAGE' });
  await scene.kill();
  await host.settle();
  expect(bob.inbox.map(({ Type, Body }) => [Type, Body])).toEqual([]);
});

test('a re-INVITE whose SDP a feature has changed gets the answer of the callee', async () => {
  const scene = await startCalls(
    service(
      `{ name: 'Edit', run: ({ outgoing }) => outgoing.forEach(({ message }) => { if (message.body) message.body += ' edited'; }) }`,
      'SipMidSession_PartyRequest:::\nfeaturescript S { run Edit }',
    ),
  );
  const { alice, bob } = scene;
  const { a } = await scene.call();
  alice.follow(a, 'INVITE', 3, { Body: 'hold' });
  const copy = await bob.next({ Type: 'INVITE' });
  await scene.kill();
  bob.answer(copy, 200, { Body: 'held' });
  expect(await scene.heard()).toEqual([[200], []]);
});

test.each([false, true])('after() ends the call in the next instance (due behind a slow run: %s)', async (isSlow) => {
  const scene = await startCalls(
    service(
      `{ name: 'Cap', run: ({ trigger, after, endSession }) => (trigger.isTimer ? endSession() : after(${isSlow ? 5000 : 20000})) },
       { name: 'Slow', run: () => new Promise((resolve) => setTimeout(resolve, 8000)) }`,
      'SipAccess_PartyResponse:::\nfeaturescript A { run Cap }\nSipMidSession_PartyRequest:::\nfeaturescript B { run Slow }',
    ),
  );
  const { alice, bob, host } = scene;
  const { a } = await scene.call();
  await host.advance(3000);
  alice.follow(a, 'INFO', 3);
  await host.settle();
  await host.advance(2500);
  await scene.kill();
  bob.answer(await bob.next({ Type: 'INFO' }), 200);
  await alice.next({ Code: 200 });
  await host.advance(60_000);
  expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
});

test('a call that a feature has ended does not go on', async () => {
  const scene = await startCalls(
    service(
      `{ name: 'End', run: ({ endSession }) => endSession() },
       { name: 'Slow', run: () => new Promise((resolve) => setTimeout(resolve, 8000)) }`,
      'SipMidSession_PartyRequest:::\nfeaturescript B { run End run Slow }',
    ),
  );
  const { a } = await scene.call();
  scene.alice.follow(a, 'INFO', 3);
  await scene.host.settle();
  await scene.kill();
  await scene.host.advance(60_000);
  expect((await scene.heard()).map((heard) => heard.includes('BYE'))).toEqual([true, true]);
});

test.each([
  ['control', {}, {}],
  ['callState', { limits: { callState: '1KiB' } }, {}],
  [
    'odd headers, default limits',
    {},
    Object.fromEntries(
      ['From-Name', 'Privacy']
        .map((name) => [name, '\u0001'.repeat(512)])
        .concat([['From', `"${'\u0001'.repeat(480)}" <sip:alice@x>`]]),
    ),
  ],
  ['callBuffers', { limits: { callBuffers: '64KiB' } }, { Body: 'x'.repeat(64_000) }],
])('the CDR of call-services has the true cause (%s)', async (_, config, headers) => {
  const { host, alice, call, pass, over } = await startCharging({ config });
  const { a } = await call(headers);
  await pass(2);
  await killRunner(host);
  await pass(2);
  alice.follow(a, 'BYE', 3);
  expect(await over('I0', 'T1 4')).toMatchObject({ cause: 'callerHungUp' });
});

test.each([100, 15_950])(
  'a call with %i characters saved before the answer works in the next instance',
  async (size) => {
    const scene = await startCalls({
      source: callPlugin(
        `async (call) => { call.save('x'.repeat(${size})); await call.bridge(); await call.ended; }`,
        `onResume(call) { console.log('legs', call.legs.length); return call.ended; }`,
      ),
      onFailure: 'keep',
    });
    const { a } = await scene.call();
    await scene.kill();
    await scene.host.logged(/^legs/);
    scene.alice.follow(a, 'MESSAGE', 3, { Body: 'for bob' });
    expect(await scene.heard()).toEqual([[], ['MESSAGE']]);
  },
);

test.each([true, false])(
  'legs of two Calls of one task can be joined (a timer keeps it in the plugin: %s)',
  async (timer) => {
    const order = `dial(task) {
    if (${timer}) setTimeout(() => {}, 1e6);
    const [one, two] = [new Call(task), new Call(task)];
    void one.join(one.createLeg('a', { from: 'p@x', to: 'alice@x' }), two.createLeg('b', { from: 'p@x', to: 'bob@x' }));
  }`;
    const scene = await startCalls({
      source: withOrders(callPlugin(BRIDGE), order).replace('{ onCall }', '{ onCall, Call }'),
    });
    const { alice, bob } = scene;
    await scene.order('dial');
    alice.answer(await alice.next({ Type: 'INVITE' }), 200, { Body: 'none' });
    await alice.next({ Type: 'ACK' });
    bob.answer(await bob.next({ Type: 'INVITE' }), 200, { Body: 'b' });
    alice.answer(await alice.next({ Type: 'INVITE' }), 200, { Body: 'a' });
    expect(await scene.heard()).toEqual([['ACK'], ['ACK']]);
  },
);

test.each([true, false])(
  "a leg's lastActivity follows the messages of the call (a timer keeps it in the plugin: %s)",
  async (timer) => {
    const logic = `async (call) => { await call.bridge(); if (${timer}) setTimeout(() => {}, 1e6); }`;
    const scene = await startCalls({
      source: withOrders(callPlugin(logic), 'idle: () => [Date.now() - calls[0].caller.lastActivity]'),
    });
    const call = await scene.call();
    await scene.host.advance(50_000);
    await scene.talk(call);
    expect(JSON.parse((await scene.order('idle')).Body)[0]).toBeLessThan(10_000);
  },
);

const RECORDED = `async (call, caller) => {
  const record = openCallRecord({ sessionCdr: true }); await call.bridge(); record.answered(caller.invite.dialogueId); }`;
test('if getInstance throws for a resumed call, the record is closed with the call', async () => {
  const good = callPlugin(RECORDED).replace('{ jsipMsgRes,', '{ openCallRecord, jsipMsgRes,');
  const scene = await startCalls({ source: good, onFailure: 'keep' });
  await scene.call();
  await scene.host.deploy(
    'p',
    `let n = 0; export const getInstance = () => { if (n++) throw new Error('oops'); return { process() {} }; };`,
  );
  await scene.host.logged(/task failed/);
  expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
  await scene.host.advance(60_000);
  await expect.poll(() => cdrsOf(scene.host).length).toBe(1);
});

test.each([false, true])(
  'nothing is left of a call that was ending when it was offered (open INFO: %s)',
  async (isOpen) => {
    const source = callPlugin(`async (call) => { await call.bridge(); call.save('x'); }`);
    const scene = await startCalls({ source, onFailure: 'keep', limits: { failures: 1 } });
    const { host, alice, bob } = scene;
    const call = await scene.call();
    await scene.order('loop');
    await host.logged(/^quarantined/);
    if (isOpen) {
      alice.follow(call.a, 'INFO', 3);
      await bob.next({ Type: 'INFO' });
    }
    await scene.hangUp(call);
    await host.deploy('p', `${source}\nexport const edit = 1;`);
    await host.settle();
    await host.advance(200_000);
    await host.untilTablesEmpty();
    expect(await host.metric('tenant_call_bytes')).toBe(0);
  },
);

test('limits.callTime counts from the answer, not from an announcement before it', async () => {
  const source = callPlugin(`async (call) => {
    const mrf = call.createLeg('mrf', { from: 'p@x', to: 'mrf@x' }).resume(); await mrf.ended; await call.bridge(); }`);
  const scene = await startCalls({ source, limits: { callTime: '10s' } });
  const { host, alice, bob } = scene;
  const mrf = polite(await host.connect('mrf@x'));
  alice.start('INVITE', 'p', { Body: 'offer' });
  const leg = await mrf.next({ Type: 'INVITE' });
  mrf.answer(leg, 200);
  await host.advance(8000);
  mrf.follow(leg, 'BYE', 1);
  bob.answer(await bob.next({ Type: 'INVITE' }), 200);
  await alice.next({ Code: 200 });
  await host.advance(5000);
  expect(await got(host, alice)).toEqual([]);
});

test('a kill while the parties are joined again after an announcement does not leave the caller with the MRF', async () => {
  const { host, alice, bob, mrf, dial, answers } = await startServices({
    files: {
      'plugins/call-services/features/queue.ts': `import { defineFeature } from 'slphost/features';
        export const queue = defineFeature({ name: 'Queue', run: ({ session, trigger }) =>
          void (trigger.message.type === 'INFO' && session.EarlyMediaAnnouncementInfoQueue.push({ announcementId: 15 })) });`,
      'plugins/call-services/index.ts': `import { createService } from 'slphost/features';
        import { queue } from './features/queue.ts';
        import { sipPlayAnnouncement } from './features/sip-play-announcement.ts';
        export const { getInstance } = createService([queue, sipPlayAnnouncement]);`,
      'conf/call-services/system.featurescript':
        'SipMidSession_PartyRequest:::\nfeaturescript Play { run Queue run SipPlayAnnouncement }',
      'conf/call-services/profiles.yaml':
        "'::::': { SipPlayAnnouncement: { MrfUri: annc@localhost, Announcements: { 15: 'file:///15.wav' } } }",
    },
  });
  const invite = dial();
  await answers(bob, invite);
  alice.follow(invite, 'INFO', 3);
  const playing = await mrf.next({ Type: 'INVITE' });
  mrf.answer(playing, 200, { Body: 'prompt' });
  alice.answer(await alice.next({ Body: 'prompt' }), 200, { Body: 'listening' });
  await Promise.all([alice.next({ Type: 'ACK' }), mrf.next({ Type: 'ACK' })]);
  mrf.follow(playing, 'BYE', 1);
  const rejoin = await bob.next({ Type: 'INVITE', Body: undefined });
  await host.settle();
  const { runners } = await (await host.api('/runtime/v1/stack', { headers: { Accept: 'application/json' } })).json();
  process.kill(runners[0].pid, 'SIGKILL');
  await host.logged(/^restarted/);
  bob.answer(rejoin, 200, { Body: 'again' });
  const heard = await got(host, alice);
  expect(heard.includes('BYE') || heard.includes('INVITE'), `alice got [${heard}], bob [${await got(host, bob)}]`).toBe(
    true,
  );
});

test.each([false, true])('a refresh that fails ends the call (kill while it is open: %s)', async (kills) => {
  const { host, alice, bob, call, pass } = await startCharging({
    servers: 0,
    profile: { SessionRefresh: { TimerInterval: 30, RefreshPeriod: 100 } },
  });
  await call({ Expire: 9000 });
  await host.advance(120_000);
  alice.answer(await alice.next({ Type: 'INVITE' }), 200, { Body: 'offer' });
  const refresh = await bob.next({ Type: 'INVITE' });
  await host.settle();
  if (kills) await killRunner(host);
  bob.answer(refresh, 481);
  await pass(60);
  expect(await got(host, alice)).toContain('BYE');
});

test.each([
  '{ isIdle: true, bridged: 5 }',
  '{ isIdle: true, bridged: [null, null] }',
  'null',
  '{ isIdle: true, bridged: [{ dialogueId: 1 }, {}] }',
])('a report of %s fails at most its task', async (report) => {
  const source = callPlugin(BRIDGE)
    .replace('{ jsipMsgRes,', '{ attachCall, jsipMsgRes,')
    .replace(
      'const orders = {',
      `const orders = { bad: (task) => void attachCall(task, { report: () => (${report}), relayed() {}, attached() {}, ended() {} }),`,
    );
  const scene = await startCalls({ source, onFailure: 'end' });
  await scene.call();
  await scene.order('bad');
  await scene.host.settle();
  expect(scene.host.lines.filter(({ msg }) => /^stopped/.test(msg)).map(({ msg }) => msg)).toEqual([]);
});
