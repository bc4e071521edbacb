import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { KeyIndex } from '../../src/services/store/key-index.ts';
import { Sqlite } from '../../src/services/store/sqlite.ts';

test('an index lists what SQLite lists, after any writes, deletions and expiries', async () => {
  const word = (minLength) => fc.string({ unit: fc.constantFrom('a', 'é', '\uffff', '😀'), minLength, maxLength: 2 });
  const write = fc.record({
    op: fc.constant('set'),
    key: word(1),
    value: fc.constantFrom('1', '22', null),
    ttlMs: fc.constantFrom(null, 3, 9),
  });
  const list = fc.record({ op: fc.constant('keys'), prefix: word(0), after: word(0), limit: fc.constantFrom(2, 1000) });
  const property = fc.property(fc.array(fc.oneof(write, write, list), { minLength: 30, maxLength: 80 }), (calls) => {
    const [index, sqlite] = [new KeyIndex(), new Sqlite(':memory:')];
    for (const [now, call] of calls.entries()) {
      const [{ result }] = sqlite.perform([{ owner: 't/p', call, maxBytes: { storeSize: 1e9, storeTotal: 1e9 } }], now);
      if (call.op === 'keys') expect(index.keys(call.prefix, call.after, call.limit, now)).toEqual(result);
      else
        index.note(
          { key: call.key, revision: now + 1, valueBytes: call.value?.length, expires: now + (call.ttlMs ?? Infinity) },
          now,
        );
      if (now % 7 === 0) index.takeExpired(now);
    }
    sqlite.close();
  });
  await fc.assert(property, { seed: 8, numRuns: 60 });
});

test('it counts what is there, ignores a write that has been overtaken, and gives each spent revision once', () => {
  const index = new KeyIndex();
  index.note({ key: 'kept', revision: 2, valueBytes: 10, expires: Infinity }, 0);
  index.note({ key: 'kept', revision: 1, valueBytes: 500, expires: Infinity }, 0);
  index.note({ key: 'brief', revision: 3, valueBytes: 1, expires: 50 }, 0);
  index.note({ key: 'deleted', revision: 4, valueBytes: undefined, expires: Infinity }, 20);
  expect(index.bytes).toBe(78 + 70);
  expect([index.takeExpired(49), index.takeExpired(50), index.takeExpired(60), index.bytes]).toEqual([[], [3], [], 78]);
  expect([index.markBytes, index.takeMarks(20), index.takeMarks(21), index.markBytes]).toEqual([71, [], [4], 0]);
});
