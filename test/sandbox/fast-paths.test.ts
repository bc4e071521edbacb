import * as fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { ChurnMap } from '../../sandbox/contract/churn-map.ts';
import { deadlineOf } from '../../sandbox/runner/deadline.ts';
import { QueueClock } from '../../src/base/queue-clock.ts';
import { isoOf } from '../../src/charging/cdr/cdr.ts';
import { startHost } from '../support/host.ts';

test('long bodies come back whole and in order, whatever they hold', async () => {
  const host = await startHost({ shipped: ['echo'] });
  const alice = await host.connect('alice@x');
  const bodies = ['é"\r\n', '\0', '\ud800', '😀', 'x'].flatMap((piece) => [piece.repeat(300), piece]);
  for (const Body of bodies) alice.start('MESSAGE', 'echo', { Body });
  for (const Body of bodies) await alice.next({ Code: 200, Body });
});

test('a ChurnMap keeps its entries, and their order, as it renews itself', () => {
  const [map, model] = [new ChurnMap(), new Map()];
  for (let key = 0; key < 1000; key++) {
    for (const each of [map, model]) each.set(key, -key);
    if (key % 100 !== 3) for (const each of [map, model]) each.delete(key - 3);
  }
  expect([map.size, [...map.entries()]]).toEqual([model.size, [...model]]);
});

test('the host’s clock fires each timer once, on time, and none that is cancelled', () => {
  vi.useFakeTimers();
  onTestFinished(() => void vi.useRealTimers());
  const clock = new QueueClock();
  const [start, fired] = [clock.now(), []];
  const set = (ms, name, then) => clock.after(ms, () => (fired.push(`${name} ${clock.now() - start}`), then?.()));
  const first = set(1000, 'cancelled');
  set(100_000, 'long', () => set(100_000, 'long again'));
  set(2 ** 32, 'longest');
  vi.advanceTimersByTime(400);
  set(1000, 'a', () => (doomed.cancel(), set(1000, 'c')));
  const doomed = set(1000, 'b');
  first.cancel();
  first.cancel();
  set(999_999, 'cancelled').cancel();
  vi.advanceTimersByTime(2 ** 33);
  expect(fired).toEqual(['a 1400', 'c 2400', 'long 100000', 'long again 200000', `longest ${2 ** 32}`]);
  expect(vi.getTimerCount()).toBe(0);
});

test('a CDR’s times are written as Date writes them', () => {
  const near = fc.double({ min: 1.8e12, max: 1.8e12 + 130_000, noNaN: true });
  const times = fc.array(fc.oneof(near, near, fc.double({ min: 0, max: 8.64e15, noNaN: true })));
  fc.assert(
    fc.property(times, (all) => void expect(all.map(isoOf)).toEqual(all.map((time) => new Date(time).toISOString()))),
    { seed: 8601 },
  );
});

test.each([
  [10, 0.32],
  [1000, 32],
  [60_000, 100],
])('turns with a limit of %i ms share deadlines, which are at most %f ms late', (limit, most) => {
  const starts = Array.from({ length: 1000 }, (_, index) => 5000.5 + (index * most) / 50);
  const lateness = starts.map((now) => deadlineOf(now, limit) - now - limit);
  expect(Math.min(...lateness)).toBeGreaterThanOrEqual(0);
  expect(Math.max(...lateness)).toBeLessThanOrEqual(most);
  expect(new Set(starts.map((now) => deadlineOf(now, limit))).size).toBeLessThan(25);
});
