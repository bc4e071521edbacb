import type { LogLevel } from '../../contract/boundary/turn.ts';
import { runtime } from '../runtime/current-runtime.ts';
import { ScopedPromise } from '../runtime/scope.ts';
import { AbortController, AbortSignal } from './abort.ts';
import { crypto } from './crypto.ts';
import { fetch } from './fetch.ts';
import { Headers } from './headers.ts';
import { accountForIntl } from './intl.ts';
import { libraries } from './libraries.ts';
import { restrictGlobals } from './restrict.ts';

/** Makes a bare V8 context into what a plugin's author expects. */
export function installGlobals(): void {
  restrictGlobals();
  accountForIntl();
  Reflect.defineProperty(ScopedPromise, 'name', { value: 'Promise' });
  Object.assign(globalThis, {
    Promise: ScopedPromise,
    AbortController,
    AbortSignal,
    crypto,
    fetch,
    Headers,
    setTimeout: timerSetter('once'),
    setInterval: timerSetter('repeating'),
    clearTimeout: clearTimer,
    clearInterval: clearTimer,
    queueMicrotask: (action: () => void) => void ScopedPromise.resolve().then(() => action()),
  });
  // The other methods of V8's own console stay, and do nothing.
  Object.assign(console, {
    trace: logger('debug'),
    debug: logger('debug'),
    log: logger('info'),
    info: logger('info'),
    warn: logger('warn'),
    error: logger('error'),
  });
  defineLazily({ URL: libraries.url, URLSearchParams: libraries.urlSearchParams });
  defineLazily({
    TextEncoder: () => libraries.encoding().TextEncoder,
    TextDecoder: () => libraries.encoding().TextDecoder,
  });
  defineLazily({ DOMException: libraries.domException, structuredClone: libraries.structuredClone });
}

function timerSetter(kind: 'once' | 'repeating') {
  return (action: unknown, delay?: unknown, ...values: unknown[]): number => {
    if (typeof action !== 'function') throw new TypeError('a timer needs a function to call');
    return runtime().timers.set(() => Reflect.apply(action, undefined, values) as unknown, delay, kind);
  };
}

function clearTimer(id: unknown): void {
  runtime().timers.clear(id);
}

function logger(level: LogLevel) {
  return (first: unknown = '', ...values: unknown[]): void =>
    runtime().log(level, runtime().tasks.scope, first, values);
}

/** A library looks for a native version of itself as it loads, so the globals of one library vanish together first. */
function defineLazily(loaders: Record<string, () => unknown>): void {
  const waiting = new Set(Object.keys(loaders));
  const define = (name: string, value: unknown): void => {
    waiting.delete(name);
    Object.defineProperty(globalThis, name, { value, writable: true, configurable: true });
  };
  const load = (): void => {
    for (const name of waiting) Reflect.deleteProperty(globalThis, name);
    for (const [name, value] of [...waiting].map((each) => [each, loaders[each]?.()] as const)) define(name, value);
  };
  for (const name of waiting) {
    Object.defineProperty(globalThis, name, {
      configurable: true,
      get: () => (load(), Reflect.get(globalThis, name) as unknown),
      set: (value) => define(name, value),
    });
  }
}
