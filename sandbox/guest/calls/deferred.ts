/** A result that can be awaited. It makes a promise only when awaited, so a plain bridge is as fast as a relay. */
export class Deferred<Value> implements PromiseLike<Value> {
  #outcome: [Value] | undefined;
  #promise: Promise<Value> | undefined;
  #resolve: ((value: Value) => void) | undefined;

  /** Sets the result. Later calls do not change it. */
  settle(value: Value): void {
    this.#outcome ??= [value];
    this.#resolve?.(value);
  }

  then<A = Value, B = never>(
    onValue?: ((value: Value) => A | PromiseLike<A>) | null,
    onError?: ((error: unknown) => B | PromiseLike<B>) | null,
  ): Promise<A | B> {
    this.#promise ??= this.#outcome
      ? Promise.resolve(this.#outcome[0])
      : new Promise((resolve) => (this.#resolve = resolve));
    return this.#promise.then(onValue, onError);
  }
}
