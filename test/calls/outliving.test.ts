import { readFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { got, polite } from '../shipped/shipped.ts';
import { BRIDGE, callPlugin, startCalls } from './scene.ts';

const stops = (order) => async (scene) => {
  expect(await scene.order(order)).toMatchObject({ Code: 500 });
  await scene.host.logged(/^stopped/);
};

describe('a call that needs nothing more from its plugin', () => {
  test.each([
    ['loops', {}, stops('loop')],
    ['runs out of memory', { memory: '16MiB', turnTime: '15s' }, stops('grow')],
    ['brings its runner down', { turnTime: '15s' }, stops('crash')],
    ['gives up', {}, stops('fatal')],
    ['has its runner killed', {}, ({ kill }) => kill()],
    ['is quarantined', { failures: 1 }, ({ order, host }) => order('loop').then(() => host.logged(/^quarantined/))],
    ['is deleted', {}, ({ host }) => (host.root.remove('plugins/p'), host.untilMetric('calls_outlived_total', {}, 1))],
    ['is replaced', {}, ({ host }) => host.deploy('p', `${callPlugin(BRIDGE)}\nexport const edit = 1;`)],
  ])('goes on when the plugin %s', async (_, limits, lose) => {
    const scene = await startCalls({ limits });
    const call = await scene.call();
    await lose(scene);
    await scene.host.untilMetric('calls_outlived_total', {}, 1);
    expect(await scene.heard()).toEqual([[], []]);
    await scene.talk(call);
    await scene.hangUp(call);
    await scene.nothingLeft();
  });

  test('sends no message into the sandbox', async () => {
    const scene = await startCalls();
    const call = await scene.call();
    const turns = () => scene.host.metric('plugin_turn_seconds_count');
    const before = await turns();
    await scene.talk(call);
    await scene.host.settle();
    expect([before > 0, await turns()]).toEqual([true, before]);
  });

  test('keeps no old version alive', async () => {
    const { host, call, talk } = await startCalls({ shipped: ['b2bua'], plugins: {} });
    const legs = await call('b2bua');
    const source = readFileSync(new URL('../../plugins/b2bua/index.ts', import.meta.url), 'utf8');
    await host.deploy('b2bua', `${source}export const edit = 1;`);
    await host.untilMetric('plugin_instances', {}, 1);
    expect([await host.metric('plugin_versions'), await host.metric('calls')]).toEqual([1, 1]);
    await talk(legs);
  });

  test('of hunt-group goes on, though the members who lost were cancelled', async () => {
    const files = { 'conf/hunt-group/groups.yaml': '100:\n  members: [bob@x, carol@x]\n  inTurn: false\n' };
    const scene = await startCalls({ shipped: ['hunt-group'], plugins: {}, files });
    const carol = polite(await scene.host.connect('carol@x'));
    const call = await scene.call('hunt-group', { 'Request-URI': 'tel:100' });
    expect(await got(scene.host, carol)).toEqual(['INVITE', 'CANCEL', 'ACK']);
    await scene.kill();
    await scene.talk(call);
    await scene.hangUp(call);
    await scene.nothingLeft();
  });

  test('has glare refused, and then goes on', async () => {
    const scene = await startCalls();
    const { alice, bob } = scene;
    const call = await scene.call();
    await scene.kill();
    alice.follow(call.a, 'INVITE', 3, { Body: 'mine' });
    const copy = await bob.next({ Body: 'mine' });
    bob.follow(call.b, 'INVITE', 1, { Body: 'no, mine' });
    await bob.next({ Code: 491 });
    bob.follow(call.b, 'ACK', 2, { RelatedID: 1 });
    bob.answer(copy, 491);
    await Promise.all([alice.next({ Code: 491, CSeq: 3 }), bob.next({ Type: 'ACK' })]);
    alice.follow(call.a, 'ACK', 4, { RelatedID: 3 });
    await scene.talk(call);
  });

  test('has a re-INVITE cancelled on the other leg too', async () => {
    const scene = await startCalls();
    const { alice, bob } = scene;
    const call = await scene.call();
    await scene.kill();
    alice.follow(call.a, 'INVITE', 3, { Body: 'video' });
    await bob.next({ Body: 'video' });
    alice.follow(call.a, 'CANCEL', 4, { RelatedID: 3 });
    expect(await scene.heard()).toEqual([
      [200, 487],
      ['CANCEL', 'ACK'],
    ]);
    alice.follow(call.a, 'ACK', 5, { RelatedID: 3 });
    await scene.talk(call);
  });

  test('lasts while both parties refresh it, and ends on both legs when one stops', async () => {
    const scene = await startCalls();
    const { host, alice, bob } = scene;
    const { a } = await scene.call('p', { Expire: 100 });
    await scene.kill();
    for (let cseq = 3; cseq < 9; cseq++) {
      await host.advance(60_000);
      alice.follow(a, 'UPDATE', cseq);
      await alice.next({ Code: 200, CSeq: cseq });
    }
    expect(await scene.heard()).toEqual([[], []]);
    await host.advance(101_000);
    await Promise.all([alice.next({ Type: 'BYE' }), bob.next({ Type: 'BYE' })]);
    await scene.nothingLeft();
  });

  test('ends when a party has gone for good', async () => {
    const scene = await startCalls();
    await scene.call();
    await scene.kill();
    await scene.host.disconnect(scene.bob);
    await scene.host.advance(120_000);
    await scene.alice.next({ Type: 'BYE' });
    await scene.nothingLeft();
  });

  test('ends when the host stops', async () => {
    const scene = await startCalls({ config: { shutdownTime: '0s' } });
    await scene.call();
    await scene.kill();
    await scene.host.restart();
    await Promise.all([scene.alice.next({ Type: 'BYE' }), scene.bob.next({ Type: 'BYE' })]);
  });
});

describe("the plugin's objects, while the host relays", () => {
  test('end the call', async () => {
    const scene = await startCalls();
    await scene.call();
    await scene.order('end');
    expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
    await scene.nothingLeft();
  });

  test('send a request, after which the host relays again', async () => {
    const scene = await startCalls();
    const call = await scene.call();
    await scene.talk(call);
    await scene.order('info');
    scene.alice.answer(await scene.alice.next({ Type: 'INFO', Body: 'from the plugin' }), 200);
    await scene.host.untilMetric('calls_relayed', {}, 1);
    await scene.talk(call, 20);
  });

  test('show that the call has ended', async () => {
    const scene = await startCalls();
    await scene.hangUp(await scene.call());
    await scene.host.settle();
    expect(JSON.parse((await scene.order('states')).Body)).toEqual([[true, 'ended', 'ended']]);
  });

  test('can await its end', async () => {
    const scene = await startCalls();
    const call = await scene.call();
    await scene.order('watch');
    await scene.hangUp(call);
    await scene.host.logged(/^seen to end by \["peer",null\]$/);
    await scene.nothingLeft();
  });
});

describe('a call that its plugin is not done with', () => {
  const then = (more) => `async (call, caller, task) => { await call.bridge(); ${more} }`;

  test.each([
    ['a timer', then('setTimeout(() => call.end(), 60_000)')],
    ['an interval', then('setInterval(() => {}, 60_000)')],
    ['a timeout signal', then('AbortSignal.timeout(60_000).onabort = () => call.end()')],
    ['logic that still runs', then('await call.ended')],
    ['a wait for its end', then('call.ended.then(() => {})')],
    ["a wait for a leg's end", then('caller.ended.then(() => {})')],
    ['a listener on its signal', then("call.signal.addEventListener('abort', () => {})")],
    ['a relid', then('task.newRelId()')],
  ])('ends with the plugin that holds %s for it', async (_, logic) => {
    const scene = await startCalls({ source: callPlugin(logic) });
    await scene.talk(await scene.call());
    expect(await scene.host.metric('calls_relayed')).toBe(0);
    await scene.kill();
    expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
    expect([await scene.host.metric('calls_outlived_total'), await scene.host.metric('plugin_errors_total')]).toEqual([
      0, 0,
    ]);
    await scene.nothingLeft();
  });

  test('goes on without the plugin once its timer has fired', async () => {
    const scene = await startCalls({ source: callPlugin(then('setTimeout(() => {}, 5000)')) });
    const call = await scene.call();
    await scene.host.advance(5000);
    await scene.kill();
    await scene.talk(call);
  });

  test('keeps its old version until it ends', async () => {
    const source = callPlugin(then('setTimeout(() => call.end(), 60_000)'));
    const scene = await startCalls({ source });
    await scene.call();
    await scene.host.deploy('p', `${source}\nexport const edit = 1;`);
    expect(await scene.host.metric('plugin_versions')).toBe(2);
    await scene.host.advance(60_000);
    expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
    await scene.host.untilMetric('plugin_versions', {}, 1);
  });
});

test('with onFailure: end, a call that only relays ends with its plugin too', async () => {
  const scene = await startCalls({ onFailure: 'end' });
  await scene.talk(await scene.call());
  await scene.kill();
  expect(await scene.heard()).toEqual([['BYE'], ['BYE']]);
  await scene.nothingLeft();
});

test('a lone MESSAGE makes no call', async () => {
  const { host, alice, bob } = await startCalls({ shipped: ['b2bua'], plugins: {} });
  alice.start('MESSAGE', 'b2bua', { Body: 'text' });
  await bob.next({ Type: 'MESSAGE' });
  expect([await host.metric('dialogues'), await host.metric('calls')]).toEqual([2, 0]);
});

test('a plugin whose runner is killed every two seconds is back at once each time', async () => {
  const { host, kill, order } = await startCalls();
  for (let round = 0; round < 5; round++) {
    await host.advance(2000);
    await kill();
    expect(await order('states')).toMatchObject({ Code: 200 });
  }
  expect(host.lines.filter(({ msg }) => msg.startsWith('starting again'))).toEqual([]);
});
