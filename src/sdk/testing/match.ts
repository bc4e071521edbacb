/**
 * Whether `actual` has all that `wanted` has. A `RegExp` tests a string, `undefined` asks for absence, and vitest's
 * `expect.any(…)` and its like work as they do there.
 */
export function matches(actual: unknown, wanted: unknown): boolean {
  if (typeof wanted !== 'object' || wanted === null) return Object.is(actual, wanted);
  if (wanted instanceof RegExp) return typeof actual === 'string' && wanted.test(actual);
  if ('asymmetricMatch' in wanted) return (wanted.asymmetricMatch as (value: unknown) => boolean)(actual);
  if (typeof actual !== 'object' || actual === null) return false;
  if (Array.isArray(wanted) && (!Array.isArray(actual) || actual.length !== wanted.length)) return false;
  return Object.entries(wanted).every(([key, value]) => matches((actual as Record<string, unknown>)[key], value));
}
