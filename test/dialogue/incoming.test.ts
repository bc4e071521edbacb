import { describe, expect, test } from 'vitest';
import { conversations } from '../support/puppet.ts';

const stage = conversations();
const { plugin, pluginGot, aliceGot, wait, aliceCalls } = stage;

describe('BYE arrives', () => {
  test('it is answered 200 and passed on', async () => {
    stage.alice.follow(await aliceCalls(), 'BYE', 3, { Reason: 'done' });
    await stage.alice.next({ Code: 200, Desc: 'OK', CSeq: 3 });
    expect(await pluginGot()).toEqual(['BYE']);
    expect(await plugin(`[last('BYE').getString('Reason'), last('BYE').session.state]`)).toEqual(['done', 'ended']);
    await stage.host.untilTablesEmpty();
  });

  test('before the answer, the INVITE also gets 487', async () => {
    stage.alice.follow(stage.alice.start('INVITE', 'puppet'), 'BYE', 2);
    await stage.alice.next({ Code: 200, CSeq: 2 });
    await stage.alice.next({ Code: 487, CSeq: 1 });
    expect(await pluginGot()).toEqual(['INVITE', 'BYE']);
  });

  test('open requests in both directions get 487', async () => {
    const invite = await aliceCalls();
    await plugin(`follow('INFO')`);
    stage.alice.follow(invite, 'INFO', 3);
    stage.alice.follow(invite, 'BYE', 4);
    expect(await aliceGot()).toEqual(['INFO', 200, 487]);
    expect(await pluginGot()).toEqual(['INFO', 'INFO_487', 'BYE']);
  });

  test('one that crosses ours gets 200', async () => {
    const invite = await aliceCalls();
    await plugin(`send(jsipMsgBye(last('ACK').session))`);
    stage.alice.follow(invite, 'BYE', 3);
    expect(await aliceGot()).toEqual(['BYE', 200]);
  });
});

describe('CANCEL arrives', () => {
  test.each([
    ['with RelatedID', 7, { RelatedID: 1 }],
    ['without RelatedID', 7, {}],
    ["with the INVITE's own CSeq", 1, {}],
  ])('%s: 200, then 487, and it is passed on', async (_, cseq, headers) => {
    stage.alice.follow(stage.alice.start('INVITE', 'puppet'), 'CANCEL', cseq, headers);
    await stage.alice.next({ Code: 200, CSeq: cseq });
    await stage.alice.next({ Code: 487, CSeq: 1 });
    expect(await pluginGot()).toEqual(['INVITE', 'CANCEL']);
    await stage.host.untilTablesEmpty();
  });

  test('after the answer it has no effect, and for an unknown INVITE it gets 481', async () => {
    const invite = await aliceCalls();
    stage.alice.follow(invite, 'CANCEL', 3, { RelatedID: 1 });
    stage.alice.follow(invite, 'CANCEL', 4, { RelatedID: 99 });
    expect(await aliceGot()).toEqual([200, 481]);
    expect(await pluginGot()).toEqual([]);
    expect(await stage.host.metric('sessions')).toBe(1);
  });

  test('for a re-INVITE, the call stays up', async () => {
    const invite = await aliceCalls();
    stage.alice.follow(invite, 'INVITE', 3);
    stage.alice.follow(invite, 'CANCEL', 4, { RelatedID: 3 });
    expect(await aliceGot()).toEqual([200, 487]);
    expect(await stage.host.metric('sessions')).toBe(1);
  });
});

describe('ACK arrives', () => {
  test.each([
    ['with RelatedID', 2, { RelatedID: 1 }],
    ['without RelatedID', 2, {}],
    ["with the INVITE's own CSeq", 1, {}],
  ])('%s, that of a 2xx is passed on once', async (_, cseq, headers) => {
    const invite = stage.alice.start('INVITE', 'puppet');
    await plugin(`answer('INVITE', 200)`);
    stage.alice.follow(invite, 'ACK', cseq, headers);
    stage.alice.follow(invite, 'ACK', cseq, headers);
    expect(await pluginGot()).toEqual(['INVITE', 'ACK']);
  });

  test.each([{ RelatedID: 3 }, {}])('that of an error is absorbed (%j)', async (headers) => {
    const invite = await aliceCalls();
    stage.alice.follow(invite, 'INVITE', 3);
    await plugin(`answer('INVITE', 488)`);
    stage.alice.follow(invite, 'ACK', 4, headers);
    expect(await pluginGot()).toEqual(['INVITE']);
    expect(await aliceGot()).toEqual([488]);
  });

  test('with none, later requests go on as usual, re-INVITE too', async () => {
    const invite = stage.alice.start('INVITE', 'puppet');
    await plugin(`answer('INVITE', 200)`);
    await wait(120);
    stage.alice.follow(invite, 'INVITE', 2);
    await plugin(`answer('INVITE', 200)`);
    stage.alice.follow(invite, 'INFO', 3);
    expect(await pluginGot()).toEqual(['INVITE', 'INVITE', 'INFO']);
    expect(await aliceGot()).toEqual([200, 200]);
  });
});

test('100 is never sent to a client', async () => {
  stage.alice.start('INVITE', 'puppet');
  await plugin(`[answer('INVITE', 100), answer('INVITE', 180)]`);
  expect(await aliceGot()).toEqual([180]);
});

describe('a re-INVITE while another is pending gets 491, and the call stays up', () => {
  test("beside the peer's own", async () => {
    const invite = await aliceCalls();
    stage.alice.follow(invite, 'INVITE', 3);
    stage.alice.follow(invite, 'INVITE', 4);
    await stage.alice.next({ Code: 491, CSeq: 4 });
    await plugin(`answer('INVITE', 200)`);
    await stage.alice.next({ Code: 200, CSeq: 3 });
  });

  test("beside the plugin's", async () => {
    const invite = await aliceCalls();
    await plugin(`follow('INVITE')`);
    const ours = await stage.alice.next({ Type: 'INVITE' });
    stage.alice.follow(invite, 'INVITE', 3);
    await stage.alice.next({ Code: 491, CSeq: 3 });
    stage.alice.answer(ours, 200);
    expect(await pluginGot()).toEqual(['INVITE_200']);
  });

  test('when it is the plugin that sends the second', async () => {
    stage.alice.follow(await aliceCalls(), 'INVITE', 3);
    await plugin(`follow('INVITE')`);
    expect(await pluginGot()).toEqual(['INVITE', 'INVITE_491']);
    expect(await aliceGot()).toEqual([]);
    expect(await stage.host.metric('sessions')).toBe(1);
  });
});

test('a request that the plugin leaves for transTimer gets 408, and its late answer is dropped', async () => {
  stage.alice.start('MESSAGE', 'puppet');
  await wait(4.999);
  expect(await aliceGot()).toEqual([]);
  await wait(0.001);
  await plugin(`answer('MESSAGE', 200)`);
  expect(await aliceGot()).toEqual([408]);
});

test('an INVITE left for prTimer after its last provisional: 408 to the peer, CANCEL to the plugin', async () => {
  stage.alice.start('INVITE', 'puppet');
  await wait(59);
  await plugin(`answer('INVITE', 180)`);
  await wait(59.999);
  expect(await aliceGot()).toEqual([180]);
  await wait(0.001);
  expect(await aliceGot()).toEqual([408]);
  expect(await pluginGot()).toEqual(['INVITE', 'CANCEL']);
});

describe('established, and the peer called', () => {
  test('an UPDATE with no body is answered and restarts the timer; after Expire with none, both get BYE', async () => {
    const invite = await aliceCalls({ Expire: 30.5 });
    await wait(30);
    stage.alice.follow(invite, 'UPDATE', 3);
    await wait(30.499);
    expect(await aliceGot()).toEqual([200]);
    expect(await pluginGot()).toEqual([]);
    await wait(0.001);
    await stage.alice.next({ Type: 'BYE', From: 'bob@x', To: stage.alice.id, DialogueID: invite.DialogueID });
    expect(await pluginGot()).toEqual(['BYE']);
  });

  test('without Expire, sessionTimer counts', async () => {
    await aliceCalls();
    await wait(599.999);
    expect(await aliceGot()).toEqual([]);
    await wait(0.001);
    expect(await aliceGot()).toEqual(['BYE']);
  });

  test('a re-INVITE refreshes too, and can change the interval', async () => {
    const invite = await aliceCalls({ Expire: 10 });
    await wait(9);
    stage.alice.follow(invite, 'INVITE', 3, { Expire: 100 });
    await plugin(`answer('INVITE', 200)`);
    await wait(99);
    expect(await aliceGot()).toEqual([200]);
  });
});

test('PRACK, INFO, an early UPDATE and an UPDATE with a body go to the plugin', async () => {
  const invite = stage.alice.start('INVITE', 'puppet');
  ['PRACK', 'INFO', 'UPDATE'].forEach((method, index) => stage.alice.follow(invite, method, index + 2));
  await plugin(`answer('INVITE', 200)`);
  stage.alice.follow(invite, 'UPDATE', 5, { Body: 'v=0' });
  expect(await pluginGot()).toEqual(['INVITE', 'PRACK', 'INFO', 'UPDATE', 'UPDATE']);
  expect(await aliceGot()).toEqual([200]);
});

describe('a dialogue other than INVITE', () => {
  test('ends with its last open transaction, and its DialogueID can be used again at once', async () => {
    const first = stage.alice.start('MESSAGE', 'puppet');
    stage.alice.follow(first, 'MESSAGE', 2);
    await plugin(`send(jsipMsgRes(state.got[0], 200))`);
    expect(await stage.host.metric('dialogues')).toBe(1);
    await plugin(`send(jsipMsgRes(state.got[1], 200))`);
    expect(await stage.host.metric('dialogues')).toBe(0);
    stage.alice.send(first);
    expect(await plugin(`state.tasks.map((task) => state.tasks.indexOf(task))`)).toEqual([0, 0, 2]);
  });

  test('cannot become a call, and has none to end', async () => {
    const first = stage.alice.start('SUBSCRIBE', 'puppet');
    ['INVITE', 'BYE', 'CANCEL', 'ACK'].forEach((method, index) => stage.alice.follow(first, method, index + 2));
    expect(await aliceGot()).toEqual([400, 481, 481]);
  });
});

test('a repeat of an open request is absorbed, and another request with its CSeq gets 400', async () => {
  const invite = stage.alice.start('INVITE', 'puppet');
  stage.alice.send(invite);
  stage.alice.follow(invite, 'INFO', 1);
  await stage.alice.next({ Code: 400, Reason: expect.stringContaining('CSeq') });
  expect(await pluginGot()).toEqual(['INVITE']);
});

test('a dialogue has at most 256 open requests', async () => {
  const invite = await aliceCalls();
  for (let cseq = 10; cseq <= 10 + 256; cseq++) stage.alice.follow(invite, 'INFO', cseq);
  await stage.alice.next({ Code: 503, CSeq: 266 });
});
