import { readFileSync } from 'node:fs';
import { beforeEach, expect, test } from 'vitest';
import { expectNothingLeft, startShipped } from './shipped.ts';

let host, alice, bob, carol;
beforeEach(async () => {
  host = await startShipped('chatroom');
  [alice, bob, carol] = await Promise.all(['alice@x', 'bob@x', 'carol@x'].map((id) => host.connect(id)));
  return () => host.close();
});

/** Returns the Reason of the response, or its code. */
async function send(party, method, headers) {
  party.start(method, 'chatroom', { 'Request-URI': 'room:1@x', 'P-Asserted-Identity': party.id, ...headers });
  const { Code, Reason } = await party.next({ Type: 'RESPONSE' });
  return Reason ? `${Code} ${Reason}` : Code;
}
const join = (party, Expire = 300) => send(party, 'SUBSCRIBE', { Expire });
const say = (party, Body, headers) => send(party, 'MESSAGE', { Body, ...headers });

test('refusals carry a Reason', async () => {
  const anonymous = { 'P-Asserted-Identity': undefined };
  expect(await send(alice, 'SUBSCRIBE', anonymous)).toBe('400 No Expire');
  expect(await send(alice, 'SUBSCRIBE', { Expire: 5, ...anonymous })).toBe('400 No P-Asserted-Identity');
  expect(await send(alice, 'SUBSCRIBE', { Expire: 5, 'P-Asserted-Identity': 'a b' })).toBe(
    '400 Bad P-Asserted-Identity',
  );
  expect(await say(alice, '', anonymous)).toBe('400 No P-Asserted-Identity');
  expect([await say(alice), await join(alice, 0)]).toEqual(['404 Room Not Exist', '404 Room Not Exist']);
  await join(bob);
  expect([await say(alice), await join(alice, 0)]).toEqual(['404 User Not Exist', '404 User Not Exist']);
});

test('a message is answered, then copied to each other member', async () => {
  for (const member of [alice, bob, carol]) await join(member);
  expect(await say(alice, 'hello', { 'X-Mood': 'good' })).toBe(200);
  for (const member of [bob, carol]) {
    const copy = await member.next({
      Type: 'MESSAGE',
      'Request-URI': member.id,
      From: 'alice@x',
      To: 'room:1@x',
      Body: 'hello',
      'X-Mood': 'good',
    });
    expect(copy).not.toHaveProperty('Router');
    member.answer(copy, 200);
  }
  await expectNothingLeft(host);
  expect(alice.inbox).toEqual([]);
});

test('a copy is sent again on 408, four times in all', async () => {
  for (const member of [alice, bob]) await join(member);
  await say(alice, 'hello');
  for (let attempt = 0; attempt < 4; attempt++) {
    await bob.next({ Body: 'hello' });
    await host.advance(5000);
  }
  await expectNothingLeft(host);
  expect(bob.inbox).toEqual([]);
});

test('a membership lasts for Expire, can be renewed or ended, and the room goes with its last member', async () => {
  await join(alice, 100);
  await join(bob, 100);
  await host.advance(60_000);
  await join(alice, 100);
  await host.advance(60_000);
  expect([await say(bob), await say(alice)]).toEqual(['404 User Not Exist', 200]);
  expect([await join(alice, 0), await say(alice)]).toEqual([200, '404 Room Not Exist']);
});

test('rooms survive a reload, with the time that each member has left', async () => {
  await join(alice);
  await join(bob, 100);
  await host.advance(50_000);
  await host.save(
    'plugins/chatroom/index.ts',
    `${readFileSync(new URL('../../plugins/chatroom/index.ts', import.meta.url))}\nexport const changed = 1;`,
  );
  await say(alice, 'still here');
  bob.answer(await bob.next({ Body: 'still here' }), 200);
  await host.settle();
  expect(await host.metric('plugin_versions')).toBe(1);
  await host.advance(50_000);
  expect(await say(bob)).toBe('404 User Not Exist');
});

test('a room holds 1000, and a large message reaches all of it', async () => {
  for (let n = 0; n < 998; n++)
    alice.start('SUBSCRIBE', 'chatroom', {
      'Request-URI': 'room:1@x',
      'P-Asserted-Identity': `absent${n}`,
      Expire: 300,
    });
  for (let n = 0; n < 998; n++) await alice.next({ Code: 200 });
  expect([await join(alice), await join(bob), await join(carol)]).toEqual([200, 200, '486 Room Full']);
  await say(alice, 'x'.repeat(20_000));
  await host.advance(100);
  expect(bob.inbox).toHaveLength(1);
  expect(await host.metric('plugin_errors_total')).toBe(0);
});

test('its API lists rooms and members, and removes a member', async () => {
  const api = async (path, method) => {
    const response = await host.api(`/chatroom/v1/${path}`, { method });
    return [response.status, await response.json()];
  };
  for (const member of [alice, bob]) await join(member);
  await send(carol, 'SUBSCRIBE', { Expire: 5, To: 'a/b?' });
  expect(await api('rooms')).toEqual([200, { code: 0, msg: 'OK', rooms: ['a/b?', 'room:1@x'] }]);
  expect(await api('rooms/a%2Fb%3F')).toMatchObject([200, { members: ['carol@x'] }]);
  expect(await api('rooms/room:1@x/bob@x', 'DELETE')).toEqual([200, { code: 0, msg: 'OK' }]);
  expect(await say(bob)).toBe('404 User Not Exist');
  expect(await api('rooms/room:1@x/bob@x', 'DELETE')).toMatchObject([404, { msg: 'User Not Exist' }]);
  expect(await api('rooms/room:1@x')).toMatchObject([200, { room: 'room:1@x', members: ['alice@x'] }]);
  await host.advance(5000);
  expect(await api('rooms/a%2Fb%3F')).toMatchObject([404, { msg: 'Room Not Exist' }]);
  expect(await api('others')).toMatchObject([404, { code: 1 }]);
});
