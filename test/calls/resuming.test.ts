import { expect, test } from 'vitest';
import { BRIDGE, callPlugin, startCalls } from './scene.ts';

/** Ends each call a minute after its answer, whichever instance has it by then. */
const PREPAID = callPlugin(
  `async (call) => {
    await call.bridge();
    const endsAt = Date.now() + 60_000;
    call.save({ endsAt });
    setTimeout(() => call.end(), 60_000);
  }`,
  `onResume(call, saved) {
    calls.push(call);
    console.log('resumed', call.isOver, call.caller.invite.from, call.legs.map((leg) => leg.name).join());
    if (!call.isOver) setTimeout(() => call.end(), saved.endsAt - Date.now());
  }`,
);
const saving = (state, onResume = '') =>
  callPlugin(`async (call) => { await call.bridge(); call.save(${state}); }`, `onResume(call, saved) { ${onResume} }`);

test('the next instance gets the call back with what was saved, as often as it takes', async () => {
  const scene = await startCalls({ source: PREPAID, onFailure: 'keep' });
  const { host, heard, kill } = scene;
  const call = await scene.call();
  for (const cseq of [10, 20, 30]) {
    await host.advance(5000);
    await kill();
    await scene.talk(call, cseq);
  }
  await host.logged(/^resumed false alice@x caller,callee$/);
  expect(await heard()).toEqual([[], []]);
  // The plugin's `Date` runs in real time too, so its deadline can come early, and never late.
  await host.advance(45_000);
  expect(await heard()).toEqual([['BYE'], ['BYE']]);
  expect([await host.metric('calls_outlived_total'), await host.metric('calls_offered_total')]).toEqual([1, 3]);
  await scene.nothingLeft();
});

test('a request that is under way when the instance dies is passed on once, and answered', async () => {
  const scene = await startCalls({ source: PREPAID, onFailure: 'keep' });
  const { alice, bob } = scene;
  const { a } = await scene.call();
  alice.follow(a, 'INVITE', 3, { Body: 'hold' });
  const copy = await bob.next({ Body: 'hold' });
  await scene.kill();
  bob.answer(copy, 200, { Body: 'held' });
  await alice.next({ Code: 200, CSeq: 3, Body: 'held' });
  alice.follow(a, 'ACK', 4, { RelatedID: 3 });
  expect(await scene.heard()).toEqual([[], ['ACK']]);
});

test('the host relays while the plugin is quarantined, and offers the call when a new version starts', async () => {
  const scene = await startCalls({ source: PREPAID, onFailure: 'keep', limits: { failures: 1 } });
  const call = await scene.call();
  await scene.order('loop');
  await scene.host.logged(/^quarantined/);
  await scene.talk(call);
  await scene.host.deploy('p', `${PREPAID}\nexport const edit = 1;`);
  await scene.host.logged(/^resumed false/);
  await scene.host.advance(60_000);
  expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
});

test.each([
  [59_000, true],
  [61_000, false],
])('a call that ended %i ms before the next instance started is offered: %s', async (ms, isOffered) => {
  const scene = await startCalls({ source: PREPAID, onFailure: 'keep', limits: { failures: 1 } });
  const { host } = scene;
  const call = await scene.call();
  await scene.order('loop');
  await scene.hangUp(call);
  await host.advance(ms);
  await host.deploy('p', `${PREPAID}\nexport const edit = 1;`);
  await host.settle();
  expect(host.lines.some(({ msg }) => msg.startsWith('resumed true'))).toBe(isOffered);
  await scene.nothingLeft();
});

test('the host relays a call to its end for a plugin that has no onResume', async () => {
  const source = callPlugin('async (call) => { await call.bridge(); await call.ended; }');
  const scene = await startCalls({ source, onFailure: 'keep' });
  const call = await scene.call();
  await scene.kill();
  await scene.talk(call);
  expect([await scene.host.metric('calls_relayed'), await scene.host.metric('tasks')]).toEqual([1, 0]);
  await scene.hangUp(call);
  await scene.nothingLeft();
});

test('a call whose resuming kills each instance is offered three times, and costs no other call its turn', async () => {
  const source = saving(
    'call.caller.invite.getString("X-Kind")',
    "while (saved === 'poison'); console.log('got', saved);",
  );
  const scene = await startCalls({ source, onFailure: 'keep', limits: { failures: 10 } });
  const { host } = scene;
  const poison = await scene.call('p', { 'X-Kind': 'poison' });
  const good = await scene.call('p', { 'X-Kind': 'good' });
  await scene.kill();
  await host.advance(20_000);
  await host.logged(/^got good$/);
  expect(await host.metric('plugin_limit_hits_total', { limit: 'turnTime' })).toBe(3);
  await scene.talk(poison);
  await scene.talk(good);
});

test('a call that still rings ends with its instance', async () => {
  const { alice, bob, kill, heard } = await startCalls({ source: PREPAID, onFailure: 'keep' });
  alice.start('INVITE', 'p');
  await bob.next({ Type: 'INVITE' });
  await kill();
  expect(await heard()).toEqual([[500], ['CANCEL', 'ACK']]);
});

test.each([
  ['without onFailure: keep', undefined, '1', /save needs "onFailure": "keep"/],
  ['of more than limits.callState', 'keep', '"x".repeat(100_000)', /limits\.callState/],
  ['of what JSON cannot hold', 'keep', '() => {}', /a value that JSON can hold/],
])('a save %s throws, and says why', async (_, onFailure, state, message) => {
  const logic = `async (call) => { await call.bridge(); try { call.save(${state}); } catch (e) { console.log(e.message); } }`;
  const scene = await startCalls({ source: callPlugin(logic), onFailure });
  await scene.talk(await scene.call());
  await scene.host.logged(message);
});

test('when a tenant has no room for the state, the call goes on and is offered with none', async () => {
  const source = saving('"x".repeat(40_000)', "console.log('got', saved?.length);");
  const scene = await startCalls({ source, onFailure: 'keep', limits: { callState: '64KiB', callBuffers: '64KiB' } });
  const calls = [await scene.call(), await scene.call()];
  await scene.kill();
  await scene.host.logged(/^got 40000$/);
  await scene.host.logged(/^got undefined$/);
  await scene.host.logged(/limits\.callBuffers/, { limit: 'callBuffers' });
  for (const call of calls) await scene.hangUp(call);
  await scene.nothingLeft();
});

test('a value of onFailure that is none of the three is refused by name', async () => {
  const { host } = await startCalls({ source: callPlugin(BRIDGE) });
  await expect(host.save('plugins/p/plugin.json', '{ "onFailure": "survive" }')).rejects.toThrow(
    /onFailure.*auto.*keep.*end/,
  );
});
