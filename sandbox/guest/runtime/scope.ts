/**
 * Which task is running. An isolate has no async context of its own, so the bundler turns `await` into `then`, and the
 * `Promise` that plugins see carries the scope from each `then` to its callback.
 */
import type { GuestTask } from './task.ts';

export interface Scope {
  readonly task: GuestTask;
  /** The dialogue whose message is being handled. */
  readonly id: string;
}

interface Rejection {
  promise: ScopedPromise<unknown>;
  scope: Scope | undefined;
  error: unknown;
}

const NativePromise = Promise;
let current: Scope | undefined;
let rejections: Rejection[] = [];
let isWatching = false;
let hasPromises = false;

export function currentScope(): Scope | undefined {
  return current;
}

export function inScope<A, R>(scope: Scope | undefined, action: (argument: A) => R, argument: A): R {
  const outer = current;
  current = scope;
  try {
    return action(argument);
  } finally {
    current = outer;
  }
}

/** Whether the plugin has ever made a promise. If not, no promise job can be waiting. */
export function usesPromises(): boolean {
  return hasPromises;
}

/** The rejections since the last call that nothing has handled. */
export function takeUnhandled(): readonly Rejection[] {
  if (rejections.length === 0) return rejections;
  const all = rejections;
  rejections = [];
  return all.filter(({ promise }) => !ScopedPromise.isHandled(promise));
}

function keepScope<A, R>(callback: ((argument: A) => R) | null | undefined): typeof callback {
  const scope = current;
  return typeof callback === 'function' ? (argument) => inScope(scope, callback, argument) : callback;
}

export class ScopedPromise<T> extends NativePromise<T> {
  #handled = false;

  constructor(executor: ConstructorParameters<typeof Promise<T>>[0]) {
    super(executor);
    hasPromises = true;
    const scope = current;
    // This `then` must return a native promise. A ScopedPromise would run this constructor again, without end.
    isWatching = true;
    void super.then(undefined, (error: unknown) => {
      if (!this.#handled) rejections.push({ promise: this, scope, error });
    });
    isWatching = false;
  }

  static isHandled(promise: ScopedPromise<unknown>): boolean {
    return promise.#handled;
  }

  static override get [Symbol.species](): PromiseConstructor {
    return isWatching ? NativePromise : this;
  }

  override then<A = T, B = never>(
    onFulfilled?: ((value: T) => A | PromiseLike<A>) | null,
    onRejected?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.#handled = true;
    return super.then(keepScope(onFulfilled), keepScope(onRejected));
  }
}
