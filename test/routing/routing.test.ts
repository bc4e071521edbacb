import { describe, expect, test } from 'vitest';
import { startHost } from '../support/host.ts';
import { conversations } from '../support/puppet.ts';
import { answering } from '../support/root.ts';

const named = Object.fromEntries(['one', 'two', 'fallback'].map((name) => [name, answering(`'${name}'`)]));
const stage = conversations({ plugins: named, config: { realm: 'home.test', defaultSlp: 'fallback' } });
const { plugin, pluginGot, aliceGot } = stage;

describe('in', () => {
  test.each([
    ['type= before the host', 'two.test;type=one, x;type=two', 'u@two.test', 'one'],
    ["the first label of the Router's host", 'two.test', 'u@one.test', 'two'],
    ["the Request-URI's host, with no Router", undefined, 'u@one.test:5060', 'one'],
    ["not the Request-URI's host, with a Router", 'other.test', 'u@one.test', 'fallback'],
    ["not the Request-URI's type=", undefined, 'u@x;type=one', 'fallback'],
    ['the default', '', 'tel:112', 'fallback'],
  ])('%s', async (_, Router, uri, slp) => {
    expect(await stage.alice.ask('', '', { Router, 'Request-URI': uri })).toMatchObject({ Code: 200, Body: slp });
  });

  test.each(['x;type=none', 'one;type=', 'one;type=constructor', 'x;relid=none;type=one'])(
    '%s gets 404',
    async (Router) => {
      expect(await stage.alice.ask('', '', { Router })).toMatchObject({ Code: 404 });
    },
  );

  test('with no default SLP, 404', async () => {
    expect(await (await (await startHost()).connect('a')).ask('', '')).toMatchObject({ Code: 404 });
  });

  test('relid= finds the task that made it, before type=, for as long as the task lives', async () => {
    await stage.aliceCalls();
    const relid = await plugin(`state.tasks[0].newRelId()`);
    const withEntry = await plugin(`state.tasks[0].newRelId((msg) => send(jsipMsgRes(msg, 202)))`);
    stage.alice.start('MESSAGE', '', { Router: `x;type=one;relid=${relid}` });
    expect(await plugin(`[state.tasks.length, new Set(state.tasks).size]`)).toEqual([3, 1]);
    expect(await stage.alice.ask('', '', { Router: `x;relid=${withEntry}` })).toMatchObject({ Code: 202 });
    await plugin(`state.tasks[0].setFinished()`);
    expect(await aliceGot()).toEqual(['BYE', 487]);
    expect(await stage.alice.ask('', '', { Router: `x;relid=${relid}` })).toMatchObject({ Code: 404 });
  });

  test.each(['INVITE', 'REGISTER', 'OPTIONS', 'MESSAGE', 'SUBSCRIBE'])('%s may start a dialogue', async (method) => {
    stage.alice.start(method, 'puppet');
    expect(await pluginGot()).toEqual([method]);
  });

  test('other requests get 481, and a stray ACK or response is dropped', async () => {
    for (const method of ['BYE', 'CANCEL', 'INFO', 'UPDATE', 'PRACK', 'NOTIFY', 'ACK'])
      stage.alice.start(method, 'puppet');
    stage.alice.answer({ From: 'a', To: 'b', DialogueID: 'none', CSeq: 1 }, 200);
    expect([await aliceGot(), await pluginGot()]).toEqual([Array(6).fill(481), []]);
    expect(await stage.host.metric('messages_dropped_total', { reason: 'stray' })).toBe(1);
  });
});

describe('out', () => {
  test.each([
    ['the user of the Request-URI, less port and parameters', 'bob@x', 'bob@x:99;a=b', undefined],
    ['a user with a prefix', 'room:8@x', 'room:8@x', undefined],
    ['a user that is only a host', 'mrf.test', 'mrf.test', undefined],
    ['the first Router URI before the Request-URI', 'bob@x', 'nobody@x', 'bob@x;lr, nobody@x'],
    ['tel:N, to user N in the realm', '112@home.test', 'tel:112', undefined],
  ])('%s', async (_, userid, uri, Router) => {
    const user = await stage.host.connect(userid);
    await plugin(`call('MESSAGE', '${uri}', ${JSON.stringify({ Router })})`);
    user.answer(await user.next({ 'Request-URI': uri }), 200);
    expect(await plugin(`last('MESSAGE_200').userid`)).toBe(userid);
  });

  test.each(['INVITE', 'MESSAGE'])('%s for nobody gets 480 at once', async (method) => {
    await plugin(`call('${method}', 'nobody@x')`);
    expect(await pluginGot()).toEqual([`${method}_480`]);
  });
});
