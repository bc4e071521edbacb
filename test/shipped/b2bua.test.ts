import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { expectNothingLeft, startShipped } from './shipped.ts';

let host, alice, bob;
beforeAll(async () => {
  host = await startShipped('b2bua');
});
afterAll(() => host.close());
beforeEach(async () => {
  [alice, bob] = [await host.connect('alice@x'), await host.connect('bob@x')];
});
afterEach(async () => {
  await Promise.all([alice.close(), bob.close()]);
  await host.advance(30_000);
  await expectNothingLeft(host);
});

async function ring() {
  const a = alice.start('INVITE', 'b2bua');
  const b = await bob.next({ Type: 'INVITE' });
  bob.answer(b, 180);
  await alice.next({ Code: 180 });
  return { a, b };
}

test('a whole call, with bodies and other headers', async () => {
  const a = alice.start('INVITE', 'b2bua', { CSeq: 9, Body: 'offer', Expire: 300, 'X-Mine': [1] });
  const b = await bob.next({
    Type: 'INVITE',
    'Request-URI': 'bob@x',
    From: 'alice@x',
    To: 'bob@x',
    Body: 'offer',
    Expire: 300,
    'X-Mine': [1],
  });
  expect(b).not.toHaveProperty('Router');
  expect(b.DialogueID).not.toBe(a.DialogueID);
  bob.answer(b, 183, { Body: 'early', Desc: 'Hold On' });
  await alice.next({ Code: 183, Desc: 'Hold On', Body: 'early', CSeq: 9, DialogueID: a.DialogueID });
  for (const [method, cseq] of [
    ['PRACK', 3],
    ['UPDATE', 2],
  ]) {
    alice.follow(a, method, cseq);
    bob.answer(await bob.next({ Type: method }), 200);
    await alice.next({ Code: 200, CSeq: cseq });
  }
  bob.answer(b, 200, { Body: 'answer', Contact: 'c' });
  await alice.next({ Code: 200, CSeq: 9, Body: 'answer', Contact: 'c' });
  alice.follow(a, 'ACK', 4, { RelatedID: 9, Body: 'late' });
  await bob.next({ Type: 'ACK', RelatedID: b.CSeq, Body: 'late' });
  alice.follow(a, 'BYE', 5, { Reason: 'done' });
  await alice.next({ Code: 200, CSeq: 5 });
  bob.answer(await bob.next({ Type: 'BYE', Reason: 'done' }), 200);
  await expectNothingLeft(host);
});

test('only the first Router entry is dropped, and the next one is followed', async () => {
  alice.start('MESSAGE', '', { 'Request-URI': 'carol@x', Router: 'h;type=b2bua, bob@x, z' });
  bob.answer(await bob.next({ 'Request-URI': 'carol@x', Router: 'bob@x, z' }), 202);
  await alice.next({ Code: 202 });
  expect(await alice.ask('', '', { Router: 'h;type=b2bua, not a uri' })).toMatchObject({ Code: 400 });
});

describe.each(['caller', 'callee'])('from the %s', (side) => {
  const sides = async () => {
    const { a, b } = await alice.call(bob, 'b2bua');
    return side === 'caller' ? [alice, a, bob] : [bob, b, alice];
  };

  test.each(['INFO', 'UPDATE', 'MESSAGE', 'INVITE'])('%s and its response', async (method) => {
    const [sender, dialogue, receiver] = await sides();
    sender.follow(dialogue, method, 1, { Body: 'there' });
    const request = await receiver.next({ Type: method, Body: 'there' });
    receiver.answer(request, 200, { Body: 'back' });
    await sender.next({ Code: 200, CSeq: 1, Body: 'back' });
    if (method !== 'INVITE') return;
    sender.follow(dialogue, 'ACK', 20, { RelatedID: 1 });
    await receiver.next({ Type: 'ACK', RelatedID: request.CSeq });
  });

  test('BYE', async () => {
    const [sender, dialogue, receiver] = await sides();
    sender.follow(dialogue, 'BYE', 7);
    await receiver.next({ Type: 'BYE' });
  });

  test('silence after a lost connection', async () => {
    const [sender, , receiver] = await sides();
    await sender.close();
    await host.advance(30_000);
    await receiver.next({ Type: 'BYE' });
  });
});

test('a refusal, and a callee who is not there', async () => {
  bob.answer((await ring()).b, 486, { Reason: 'busy' });
  await alice.next({ Code: 486, Reason: 'busy' });
  await bob.next({ Type: 'ACK' });
  alice.start('INVITE', 'b2bua', { 'Request-URI': 'nobody@x' });
  await alice.next({ Code: 480 });
  await expectNothingLeft(host);
});

test.each(['CANCEL', 'BYE'])(
  '%s while it rings cancels the callee, and ends the call if the callee answers all the same',
  async (method) => {
    const { a, b } = await ring();
    alice.follow(a, method, 2);
    await bob.next({ Type: 'CANCEL', RelatedID: b.CSeq });
    bob.answer(b, 200);
    await bob.next({ Type: 'ACK' });
    await bob.next({ Type: 'BYE' });
  },
);

test('nobody answers', async () => {
  await ring();
  await host.advance(60_000);
  await alice.next({ Code: 408 });
  await bob.next({ Type: 'CANCEL' });
});
