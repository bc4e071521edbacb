import { once } from 'node:events';
import { describe, expect, test } from 'vitest';
import { WebSocket } from 'ws';
import { startHost } from '../../support/host.ts';
import { conversations } from '../../support/puppet.ts';

const stage = conversations({ config: { clients: { awayMessages: 8 } } });
const { plugin, pluginGot, aliceGot, wait, aliceCalls, pluginStarts } = stage;
const comeBack = async () => (stage.alice = await stage.host.connect(stage.alice.id));

test.each([
  ['/rtc', 400],
  ['/rtc?userid=', 400],
  ['/rtc?userid=a%0Ab', 400],
  [`/rtc?userid=${'a'.repeat(257)}`, 400],
  ['/other?userid=a', 404],
])('opening %s gets HTTP %i', async (path, status) => {
  const url = stage.host.urls.rtc.replace('/rtc', path);
  const [error] = await once(new WebSocket(url), 'error');
  expect(error.message).toContain(String(status));
  expect((await fetch(url.replace('ws:', 'http:'))).status).toBe(status);
});

test('a + typed raw in a userid stays a +', async () => {
  const ws = new WebSocket(`${stage.host.urls.rtc}?userid=+1555@localhost`);
  await once(ws, 'open');
  const arrival = once(ws, 'message');
  await plugin(`call('MESSAGE', 'tel:+1555')`);
  expect(JSON.parse((await arrival)[0])).toMatchObject({ Type: 'MESSAGE' });
  ws.close();
});

test('a new connection with the same userid replaces the old one, and has its dialogues', async () => {
  const invite = await aliceCalls();
  const old = stage.alice;
  await comeBack();
  expect(await old.closed).toMatchObject({ code: 4000 });
  await wait(60);
  stage.alice.follow(invite, 'BYE', 3);
  expect([await aliceGot(), await pluginGot()]).toEqual([[200], ['BYE']]);
});

describe('while a user is away', () => {
  test('messages wait, and are delivered in order on return', async () => {
    stage.alice.start('INVITE', 'puppet');
    await plugin('0');
    await stage.host.disconnect(stage.alice);
    await plugin(
      `[answer('INVITE', 180), answer('INVITE', 200), follow('INFO'), call('MESSAGE', '${stage.alice.id}')]`,
    );
    await wait(4);
    await comeBack();
    expect(await aliceGot()).toEqual([180, 200, 'INFO', 'MESSAGE']);
    await wait(60);
    expect(await stage.host.metric('sessions')).toBe(1);
  });

  test('a request that has timed out is not delivered, since its sender may have sent it again', async () => {
    await stage.host.disconnect(stage.alice);
    await plugin(`call('MESSAGE', '${stage.alice.id}')`);
    await wait(5);
    await comeBack();
    expect([await aliceGot(), await pluginGot()]).toEqual([[], ['MESSAGE_408']]);
  });

  test('after reconnectGrace the dialogues end, and the user is forgotten', async () => {
    await aliceCalls();
    stage.alice.start('INVITE', 'puppet');
    await pluginStarts('INVITE');
    await pluginGot();
    await stage.host.disconnect(stage.alice);
    await wait(29.999);
    expect(await pluginGot()).toEqual([]);
    await wait(0.001);
    expect((await pluginGot()).sort()).toEqual(['BYE', 'CANCEL', 'INVITE_480']);
    await stage.host.untilTablesEmpty();
    await plugin(`call('MESSAGE', '${stage.alice.id}')`);
    expect(await pluginGot()).toEqual(['MESSAGE_480']);
  });

  test('the queue is bounded: half of it takes new dialogues, and when all of it is full the dialogues end', async () => {
    await aliceCalls();
    await stage.host.disconnect(stage.alice);
    await plugin(`[1, 2, 3, 4, 5].map(() => call('MESSAGE', '${stage.alice.id}')).length`);
    expect(await pluginGot()).toEqual(['MESSAGE_480']);
    await plugin(`(state.first = undefined, [1, 2, 3, 4].map(() => follow('INFO')).length)`);
    expect(await pluginGot()).toEqual([]);
    await plugin(`follow('INFO')`);
    expect(await pluginGot()).toContain('BYE');
    await stage.host.logged(/clients\.awayMessages \(8\)/);
  });
});

test('a connection that answers no ping is cut', async () => {
  const host = await startHost({ config: { rtc: { pingInterval: '30s' } } });
  const [lively, silent] = [await host.connect('a'), await host.connect('b', { autoPong: false })];
  const pinged = once(lively.ws, 'ping');
  host.clock.advance(30_000);
  await pinged;
  await lively.flush();
  host.clock.advance(30_000);
  await silent.closed;
  await host.untilMetric('connections', {}, 1);
  await lively.flush();
  expect(lively.ws.readyState).toBe(WebSocket.OPEN);
});
