/**
 * How code for an isolate is compiled. `async` becomes generators and `then`, through which the guest follows each
 * task across its awaits (see `guest/runtime/scope.ts`).
 */
export const ISOLATE_LANGUAGE = {
  target: 'es2024',
  supported: { 'async-await': false, 'async-generator': false, 'for-await': false, 'dynamic-import': false },
};
