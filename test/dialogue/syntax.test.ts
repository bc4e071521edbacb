import { describe, expect, test } from 'vitest';
import { conversations } from '../support/puppet.ts';

const stage = conversations({ shipped: ['echo'] });
const { plugin, pluginGot, aliceGot } = stage;

describe('a bad request with a usable DialogueID and CSeq gets 400 that names the field', () => {
  test.each([
    ['Type', 'TERM'],
    ['Type', 'invite'],
    ['Type', undefined],
    ['Type', { a: 1 }],
    ['Request-URI', undefined],
    ['Request-URI', ''],
    ['Request-URI', 'not a uri'],
    ['From', undefined],
    ['From', 7],
    ['To', undefined],
    ['To', null],
    ['RelatedID', 'one'],
    ['Router', ['a', 'b']],
    ['Router', 'a b'],
    ['Expire', -1],
    ['Expire', '30'],
    ['Body', JSON.parse('['.repeat(32) + ']'.repeat(32))],
  ])('%s: %j', async (header, value) => {
    const { DialogueID } = stage.alice.start('MESSAGE', 'puppet', { [header]: value });
    await stage.alice.next({
      Type: 'RESPONSE',
      Code: 400,
      DialogueID,
      CSeq: 1,
      Reason: expect.stringContaining(header),
    });
    expect(await pluginGot()).toEqual([]);
  });
});

test('anything else that is bad is dropped, counted and logged sparingly, and the connection stays open', async () => {
  const good = { Type: 'MESSAGE', 'Request-URI': 'echo', From: 'a', To: 'b', DialogueID: 'd', CSeq: 1 };
  const bad = [
    '',
    'hello',
    '[]',
    'null',
    '{"Type":',
    '['.repeat(100_000),
    ...[undefined, '', 7, 'x'.repeat(257)].map((DialogueID) => ({ ...good, DialogueID })),
    ...[undefined, 0, -1, 1.5, '1', 2 ** 53].map((CSeq) => ({ ...good, CSeq })),
    ...[undefined, 99, 700, '200'].map((Code) => ({ ...good, Type: 'RESPONSE', Code })),
    { ...good, Type: 'ACK', From: 7 },
  ];
  const before = await stage.host.metric('messages_dropped_total', { reason: 'malformed' });
  for (const frame of bad) stage.alice.send(frame);
  expect(await aliceGot()).toEqual([]);
  expect(await stage.host.metric('messages_dropped_total', { reason: 'malformed' })).toBe(before + bad.length);
  expect(stage.host.lines.filter(({ msg }) => msg.startsWith('dropped a frame'))).toHaveLength(1);
  expect(await stage.alice.ask('echo', 'still here')).toMatchObject({ Code: 200 });
});

test.each([['text\r\n"é😀\u0000'], [{ a: [1, null, { b: true }] }], [[]], [0], [false], [null], [undefined]])(
  'Body can be %j',
  async (Body) => {
    expect((await stage.alice.ask('echo', Body)).Body).toEqual(Body);
  },
);

test('responses of every frame length arrive whole, also many in one write', async () => {
  const lengths = [0, 65_380].flatMap((base) => Array.from({ length: 70 }, (_, n) => base + n));
  for (const length of lengths)
    stage.alice.start('MESSAGE', 'echo', { Body: `é${'x'.repeat(length)}`, From: 'a', To: 'b' });
  for (const length of lengths) expect((await stage.alice.next()).Body).toHaveLength(length + 1);
});

test('optional headers may be null, a frame may be binary, and a response needs no Desc', async () => {
  const request = {
    Type: 'MESSAGE',
    'Request-URI': 'echo',
    From: 'a',
    To: 'b',
    DialogueID: 'd',
    CSeq: 2 ** 40,
    Router: null,
    Expire: null,
  };
  stage.alice.ws.send(Buffer.from(JSON.stringify(request)));
  await stage.alice.next({ Code: 200, CSeq: 2 ** 40 });
  stage.alice.answer(await stage.pluginStarts('OPTIONS'), 200);
  expect(await pluginGot()).toEqual(['OPTIONS_200']);
});

test('Router is split at commas, and other headers pass untouched', async () => {
  const others = { 'P-Asserted-Identity': 'a@x', Event: 'presence', 'X-Data': { n: [1] } };
  stage.alice.start('MESSAGE', '', { Router: ' h;type=puppet,next@y , last;lr', Expire: 0.5, ...others });
  expect(await plugin(`last('MESSAGE').router`)).toEqual(['h;type=puppet', 'next@y', 'last;lr']);
  await plugin(
    `{ 0: (state.copy = jsipMsgClone(last('MESSAGE'), state.load.newDialogueId())).router = ['${stage.alice.id}', 'z'], 1: send(state.copy) }`,
  );
  await stage.alice.next({ Type: 'MESSAGE', Router: `${stage.alice.id}, z`, Expire: 0.5, ...others });
});

test('two users may pick the same DialogueID, and no third can touch it', async () => {
  const [bob, carol] = [await stage.host.connect('bob@x'), await stage.host.connect('carol@x')];
  const invite = stage.alice.start('INVITE', 'puppet');
  await plugin('0');
  bob.send(invite);
  carol.follow(invite, 'CANCEL', 2, { RelatedID: 1 });
  await carol.next({ Code: 481 });
  expect(
    await plugin(`[new Set(state.got.map((msg) => msg.dialogueId)).size, ...state.got.map((msg) => msg.userid)]`),
  ).toEqual([2, stage.alice.id, 'bob@x']);
  await plugin(`state.got.map((msg, index) => send(jsipMsgRes(msg, 486 + index)))`);
  await stage.alice.next({ Code: 486, DialogueID: invite.DialogueID });
  await bob.next({ Code: 487, DialogueID: invite.DialogueID });
});

test('a late answer never reaches a newer dialogue with the same DialogueID', async () => {
  const request = stage.alice.start('MESSAGE', 'puppet');
  await stage.wait(5);
  await stage.alice.next({ Code: 408 });
  stage.alice.send(request);
  await plugin(`send(jsipMsgRes(state.got[0], 200))`);
  expect(await aliceGot()).toEqual([]);
});
