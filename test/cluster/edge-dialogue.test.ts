import { expect, test } from 'vitest';
import { EdgeDialogue, initialSummary } from '../../src/cluster/dialogues/edge-dialogue.ts';
import { prevails } from '../../src/cluster/location/clients.ts';
import { FakeClock } from '../../src/sdk/testing/fake-clock.ts';

const ADDRESSES = { 'Request-URI': 'bob@x', From: 'alice@x', To: 'bob@x', DialogueID: 'd' };

/** `up INVITE 1` is from the peer and `down 200 1` from the anchor. Returns what the edge itself has then sent the peer. */
function play(script) {
  const clock = new FakeClock();
  const own = [];
  let isLost = false;
  const peer = { send: ({ Type, Code, CSeq }) => isLost && own.push(`${Code ?? Type} ${CSeq}`) };
  const anchor = { tellAnchor() {}, isBusyWith: () => false };
  const context = { clock, config: { current: { jsip: { transTimer: 5000 } } } };
  const steps = script.split(', ').map((step) => step.split(' '));
  const dialogue = new EdgeDialogue(
    context,
    'client a',
    peer,
    anchor,
    initialSummary(ADDRESSES, steps[0][0] === 'up' ? 'in' : 'out'),
    () => own.push('dropped'),
  );
  for (const [action, what, cseq] of steps) {
    const message = {
      ...ADDRESSES,
      ...(Number(what) ? { Type: 'RESPONSE', Code: Number(what) } : { Type: what }),
      CSeq: Number(cseq),
    };
    isLost ||= action === 'lost';
    if (action === 'up') dialogue.forward(message);
    if (action === 'down') dialogue.deliver(message);
    if (action === 'closed') dialogue.closed();
    if (action === 'lost') dialogue.abandon();
    if (action === 'wait') clock.advance(5000);
  }
  return own.join(', ');
}

test.each([
  ['up MESSAGE 1, lost', '503 1, dropped'],
  ['up INVITE 1, down 180 1, up CANCEL 1, lost', '200 1, 503 1, dropped'],
  ['up INVITE 1, down 200 1, up ACK 2, down INFO 7, up 200 7, lost, up 200 8', 'BYE 8, dropped'],
  ['up INVITE 1, down 200 1, up INFO 2, lost, wait', '503 2, BYE 1, dropped'],
  ['up INVITE 1, down 200 1, up BYE 2, lost', '200 2, dropped'],
  ['up INVITE 1, down 200 1, down BYE 1, lost, up 200 1', 'dropped'],
  ['down INVITE 1, up 180 1, lost, up 200 2, up 487 1', 'CANCEL 2, ACK 3, dropped'],
  ['down INVITE 1, lost, up 200 1, up 200 2, up 200 4', 'CANCEL 2, ACK 3, BYE 4, dropped'],
  ['down INVITE 1, down CANCEL 2, lost, wait', 'dropped'],
  ['down INVITE 1, up 486 1, lost', 'dropped'],
])('when the anchor is lost after %s, the edge sends %s', (script, sent) => {
  expect(play(script)).toBe(sent);
});

test('a request that crosses the end of its dialogue keeps the passage until it has its answer', () => {
  const crossed = 'up MESSAGE 1, down 200 1, up MESSAGE 2, closed';
  expect([play(crossed), play(`${crossed}, down 200 2, closed`)]).toEqual(['', 'dropped']);
});

test.each([
  ['one that is connected, over a newer one that is away', { ageMs: 9000 }, { isAway: true }],
  ['the younger, whatever the clocks say', { ageMs: 5, at: 0 }, { ageMs: 2000, at: 60_000 }],
  ['of two at the same moment, the later by the clock', { ageMs: 5, at: 2 }, { ageMs: 0, at: 1 }],
  ['and then the greater node', { node: 'b' }, { node: 'a' }],
])('of two connections of one user, both nodes keep %s', (_, winner, loser) => {
  const [kept, closed] = [winner, loser].map((each) => ({ node: 'n', isAway: false, at: 0, ageMs: 0, ...each }));
  expect([prevails(kept, closed), prevails(closed, kept)]).toEqual([true, false]);
});
