import { expect } from 'vitest';

// Left to itself, toMatchObject takes a RegExp for an object with no keys, which anything matches.
expect.addEqualityTesters([
  (actual, wanted) =>
    wanted instanceof RegExp && !(actual instanceof RegExp)
      ? typeof actual === 'string' && wanted.test(actual)
      : undefined,
]);

expect({ deep: { text: 'one' } }).not.toMatchObject({ deep: { text: /other/ } });
