import { describe, expect, test } from 'vitest';
import { conversations } from '../support/puppet.ts';

const stage = conversations();
const { plugin, pluginGot, aliceGot, wait, aliceCalls, pluginStarts, pluginCalls } = stage;

test('responses to our BYE and CANCEL, and 100, are absorbed', async () => {
  const invite = await pluginStarts('INVITE');
  stage.alice.answer(invite, 100);
  await plugin(`send(jsipMsgCancel(state.first))`);
  stage.alice.answer(await stage.alice.next({ Type: 'CANCEL' }), 200);
  stage.alice.answer(invite, 487);
  expect(await pluginGot()).toEqual(['INVITE_487']);
  expect(await aliceGot()).toEqual(['ACK']);

  await pluginCalls();
  await plugin(`send(jsipMsgBye(state.first.session))`);
  stage.alice.answer(await stage.alice.next({ Type: 'BYE' }), 200);
  expect(await pluginGot()).toEqual([]);
  await stage.host.untilTablesEmpty();
  expect(await stage.host.metric('messages_dropped_total')).toBe(0);
});

test.each([300, 486, 699])('INVITE gets %i: the stack sends the ACK and passes the response on', async (code) => {
  const invite = await pluginStarts('INVITE');
  stage.alice.answer(invite, code);
  const ack = await stage.alice.next({ Type: 'ACK', RelatedID: invite.CSeq, DialogueID: invite.DialogueID });
  expect(ack.CSeq).not.toBe(invite.CSeq);
  expect(await pluginGot()).toEqual([`INVITE_${code}`]);
  await stage.host.untilTablesEmpty();
});

describe('the plugin sends CANCEL', () => {
  test('it goes at once, before any provisional, with a CSeq of its own', async () => {
    const invite = await pluginStarts('INVITE');
    await plugin(`send(jsipMsgCancel(state.first), { Reason: 'enough' })`);
    const cancel = await stage.alice.next({ Type: 'CANCEL', RelatedID: invite.CSeq, Reason: 'enough' });
    expect(cancel.CSeq).not.toBe(invite.CSeq);
  });

  test('a 2xx crosses it: ACK, then BYE, and the plugin sees 487', async () => {
    const invite = await pluginStarts('INVITE');
    await plugin(`send(jsipMsgCancel(state.first))`);
    stage.alice.answer(invite, 200);
    expect(await aliceGot()).toEqual(['CANCEL', 'ACK', 'BYE']);
    expect(await pluginGot()).toEqual(['INVITE_487']);
  });

  test('a 2xx crosses that of a re-INVITE: ACK, and the call stays up', async () => {
    await pluginCalls();
    await plugin(`send(jsipMsgCancel(follow('INVITE')))`);
    stage.alice.answer(await stage.alice.next({ Type: 'INVITE' }), 200);
    expect(await aliceGot()).toEqual(['CANCEL', 'ACK']);
    expect(await pluginGot()).toEqual(['INVITE_487']);
    expect(await stage.host.metric('sessions')).toBe(1);
  });

  test('the peer says nothing: the plugin still sees 487', async () => {
    await pluginStarts('INVITE');
    await plugin(`send(jsipMsgCancel(state.first))`);
    await wait(5);
    expect(await pluginGot()).toEqual(['INVITE_487']);
  });

  test('after a 2xx that it has not acknowledged: ACK, then BYE', async () => {
    stage.alice.answer(await pluginStarts('INVITE'), 200);
    await plugin(`send(jsipMsgCancel(state.first))`);
    expect(await aliceGot()).toEqual(['ACK', 'BYE']);
    expect(await pluginGot()).toEqual(['INVITE_200', 'BYE']);
  });
});

test('a request that the peer leaves for transTimer gets 408', async () => {
  await pluginStarts('MESSAGE');
  await wait(4.999);
  expect(await pluginGot()).toEqual([]);
  await wait(0.001);
  expect(await pluginGot()).toEqual(['MESSAGE_408']);
});

describe('an INVITE left for prTimer after its last provisional', () => {
  test('408 to the plugin, CANCEL to the peer', async () => {
    const invite = await pluginStarts('INVITE');
    await wait(59);
    stage.alice.answer(invite, 180);
    await wait(59.999);
    expect(await pluginGot()).toEqual(['INVITE_180']);
    await wait(0.001);
    expect(await pluginGot()).toEqual(['INVITE_408']);
    await stage.alice.next({ Type: 'CANCEL', RelatedID: invite.CSeq });
  });

  test('a 2xx after we gave up gets ACK, then BYE, and the plugin no second response', async () => {
    const invite = await pluginStarts('INVITE');
    await wait(60 + 30);
    stage.alice.answer(invite, 200);
    expect(await aliceGot()).toEqual(['CANCEL', 'ACK', 'BYE']);
    expect(await pluginGot()).toEqual(['INVITE_408']);
  });
});

test('an INVITE without Expire gets sessionTimer', async () => {
  expect(await pluginStarts('INVITE')).toMatchObject({ Expire: 600 });
  expect(await pluginStarts('INVITE', { Expire: 9 })).toMatchObject({ Expire: 9 });
});

describe('established, and we called', () => {
  test('UPDATE goes every Expire/3, unseen by the plugin', async () => {
    const invite = await pluginCalls({ Expire: 90 });
    for (let round = 0; round < 5; round++) {
      await wait(29.999);
      expect(await aliceGot()).toEqual([]);
      await wait(0.001);
      stage.alice.answer(
        await stage.alice.next({ Type: 'UPDATE', DialogueID: invite.DialogueID, From: 'puppet' }),
        200,
      );
    }
    expect(await pluginGot()).toEqual([]);
  });

  test.each([
    [90, 95],
    [3, 4],
  ])('with Expire %i and three in a row unanswered, both get BYE after %i s', async (Expire, seconds) => {
    await pluginCalls({ Expire });
    await wait(seconds - 0.001);
    expect(await aliceGot()).toEqual(['UPDATE', 'UPDATE', 'UPDATE']);
    await wait(0.001);
    expect(await aliceGot()).toEqual(['BYE']);
    expect(await pluginGot()).toEqual(['BYE']);
  });

  test('an answer between the misses keeps the call', async () => {
    await pluginCalls({ Expire: 90 });
    await wait(90);
    await plugin('0');
    stage.alice.answer(stage.alice.inbox.splice(0).at(-1), 200);
    await wait(89);
    expect(await aliceGot()).toEqual(['UPDATE', 'UPDATE']);
  });

  test('481 to an UPDATE ends the call', async () => {
    await pluginCalls({ Expire: 90 });
    await wait(30);
    stage.alice.answer(await stage.alice.next({ Type: 'UPDATE' }), 481);
    expect(await pluginGot()).toEqual(['BYE']);
  });
});

describe('the plugin sends into a dialogue that has no session', () => {
  const ids = { 'a new id': 'state.load.newDialogueId()', 'an id of its own making': `'made up'` };

  describe.each(Object.entries(ids))('%s', (_, id) => {
    test.each(['BYE', 'CANCEL', 'ACK'])('%s is dropped and logged', async (type) => {
      await plugin(`send(jsipMsgReq('${type}', '${stage.alice.id}', 'a', 'b', ${id}))`);
      await stage.host.logged(new RegExp(`^dropped ${type}`), { slp: 'puppet' });
      expect([await aliceGot(), await pluginGot()]).toEqual([[], []]);
    });

    test.each(['UPDATE', 'INFO', 'PRACK', 'NOTIFY'])('%s gets a local 481', async (type) => {
      await plugin(`send(jsipMsgReq('${type}', '${stage.alice.id}', 'a', 'b', ${id}))`);
      expect([await aliceGot(), await pluginGot()]).toEqual([[], [`${type}_481`]]);
    });
  });

  test('after a call has ended, a response is dropped and a re-INVITE gets 481', async () => {
    stage.alice.follow(await pluginCalls(), 'BYE', 1);
    await plugin(`[answer('BYE', 200), follow('INVITE')]`);
    await stage.host.logged(/^dropped a 200 response/);
    expect([await aliceGot(), await pluginGot()]).toEqual([[200], ['BYE', 'INVITE_481']]);
  });
});

describe('sendJsipTerm', () => {
  test('established: BYE', async () => {
    await aliceCalls();
    await plugin(`sendJsipTerm(last('INVITE').dialogueId)`);
    expect(await aliceGot()).toEqual(['BYE']);
  });

  test('answered but not acknowledged: BYE, with no ACK that the plugin has not sent', async () => {
    stage.alice.answer(await pluginStarts('INVITE'), 200);
    await plugin(`sendJsipTerm(state.first.dialogueId)`);
    expect(await aliceGot()).toEqual(['BYE']);
  });

  test('we are calling: CANCEL', async () => {
    await pluginStarts('INVITE');
    await plugin(`sendJsipTerm(state.first.dialogueId)`);
    expect(await aliceGot()).toEqual(['CANCEL']);
  });

  test('we are being called: 487', async () => {
    stage.alice.start('INVITE', 'puppet');
    await plugin(`sendJsipTerm(last('INVITE').dialogueId)`);
    expect(await aliceGot()).toEqual([487]);
  });
});

test.each([
  [true, ['BYE', 'TERM']],
  [false, ['BYE']],
])('a dialogue ends with termNotify %s: the task gets %j', async (termNotify, names) => {
  const invite = await aliceCalls();
  await plugin(`state.tasks[0].termNotify = ${termNotify}`);
  stage.alice.follow(invite, 'BYE', 3);
  expect(await pluginGot()).toEqual(names);
  expect(await plugin(`state.got.at(-1).dialogueId === state.got[0].dialogueId`)).toBe(true);
});

test('TERM follows the end of a dialogue that is not a call', async () => {
  await plugin('state.load.termNotify = true');
  stage.alice.answer(await pluginStarts('MESSAGE'), 200);
  expect(await pluginGot()).toEqual(['MESSAGE_200', 'TERM']);
});

test('the id of a MESSAGE dialogue can be used again', async () => {
  const first = await pluginStarts('MESSAGE');
  await wait(5);
  await plugin(`send(state.first)`);
  stage.alice.answer(await stage.alice.next({ Type: 'MESSAGE', DialogueID: first.DialogueID }), 200);
  expect(await pluginGot()).toEqual(['MESSAGE_408', 'MESSAGE_200']);
});

test('NOTIFY can go out while the SUBSCRIBE is open', async () => {
  stage.alice.start('SUBSCRIBE', 'puppet');
  await plugin(`[follow('NOTIFY'), answer('SUBSCRIBE', 200)]`);
  stage.alice.answer(await stage.alice.next({ Type: 'NOTIFY' }), 200);
  expect(await pluginGot()).toEqual(['SUBSCRIBE', 'NOTIFY_200']);
});

describe('CSeq', () => {
  test('each side numbers its own requests, so the two may collide', async () => {
    const invite = await aliceCalls();
    await plugin(`follow('INFO', { CSeq: 50 })`);
    const ours = await stage.alice.next({ Type: 'INFO', CSeq: 50 });
    stage.alice.follow(invite, 'MESSAGE', 50);
    stage.alice.answer(ours, 202);
    await plugin(`answer('MESSAGE', 403)`);
    expect([await aliceGot(), await pluginGot()]).toEqual([[403], ['MESSAGE', 'INFO_202']]);
  });

  test("a plugin's number that the stack has used is changed on the wire, and back in the response", async () => {
    await pluginCalls({ Expire: 90 });
    await wait(30);
    const { CSeq } = await stage.alice.next({ Type: 'UPDATE' });
    await plugin(`follow('INFO', { CSeq: ${CSeq} })`);
    stage.alice.answer(await stage.alice.next({ Type: 'INFO', CSeq: CSeq + 1 }), 200);
    expect(await plugin(`[last('INFO_200').cseq, last('INFO_200').transaction.request === state.sent]`)).toEqual([
      CSeq,
      true,
    ]);
  });
});
