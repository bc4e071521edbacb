import { setImmediate as nextRound } from 'node:timers/promises';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { Channel } from '../../src/cluster/membership/channel.ts';
import { FakeClock } from '../../src/sdk/testing/fake-clock.ts';

/** Two ends. What each transmits waits in its `wire` until the test carries it over. */
function pair() {
  const clock = new FakeClock();
  const ends = [0, 1].map(() => {
    const end = { wire: [], got: [], resets: 0 };
    end.channel = new Channel(clock, {
      transmit: (segment) => end.wire.push(segment),
      receive: (entries) => end.got.push(...entries),
      reset: () => end.resets++,
    });
    return end;
  });
  const carry = (from) => ends[from].wire.splice(0).forEach((segment) => ends[1 - from].channel.take(segment));
  async function mend() {
    await nextRound();
    for (let round = 0; round < 20; round++) {
      clock.advance(500);
      [0, 1].forEach(carry);
    }
  }
  return { clock, ends, carry, mend };
}

test('entries arrive once and in order, whatever is lost, repeated or overtaken on the way', async () => {
  const step = fc.tuple(
    fc.constantFrom('post', 'post', 'postLarge', 'flush', 'carry', 'lose', 'repeat', 'reverse', 'wait'),
    fc.constantFrom(0, 1),
  );
  const property = fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 60 }), async (steps) => {
    const { clock, ends, carry, mend } = pair();
    const posted = [[], []];
    for (const [at, [action, side]] of steps.entries()) {
      const { channel, wire } = ends[side];
      if (action.startsWith('post')) posted[side].push(action === 'post' ? at : `${at} ${'€'.repeat(50_000)}`);
      if (action.startsWith('post')) channel.post(posted[side].at(-1), 'acme');
      if (action === 'flush') await nextRound();
      if (action === 'carry') carry(side);
      if (action === 'lose') wire.splice(at % 2, 1);
      if (action === 'repeat') wire.push(...wire);
      if (action === 'reverse') wire.reverse();
      if (action === 'wait') clock.advance(500);
    }
    await mend();
    expect(ends.map(({ got }) => got)).toEqual(posted.toReversed());
    clock.advance(5000);
    expect(ends.map(({ channel, wire }) => [channel.backlog, wire.length])).toEqual([
      [0, 0],
      [0, 0],
    ]);
  });
  await fc.assert(property, { seed: 4222, numRuns: 60 });
});

test("only a window is on its way, and the rest counts against each tenant's own backlog", async () => {
  const { ends, mend } = pair();
  const [{ channel, wire }, other] = ends;
  for (let count = 0; count < 100; count++) channel.post('x'.repeat(59_998), 'acme');
  channel.post(1, 'default');
  await nextRound();
  expect([wire.length, channel.backlogOf('acme'), channel.backlogOf('default')]).toEqual([64, 6_000_000, 1]);
  await mend();
  expect([other.got.length, channel.backlog]).toEqual([101, 0]);
});

test('after a reset nothing from before arrives, in either direction, and the other end is told once', async () => {
  const { ends, mend } = pair();
  for (const { channel } of ends) channel.post('old');
  await nextRound();
  ends[0].wire = [];
  ends[0].channel.reset();
  await mend();
  for (const { channel } of ends) channel.post('new');
  await mend();
  expect(ends.map(({ got, resets }) => [got, resets])).toEqual([
    [['new'], 0],
    [['new'], 1],
  ]);
});
