/** A result that can be awaited. No promise is made unless it is, which keeps a plain bridge as fast as a relay. */
export class Deferred<Value> implements PromiseLike<Value> {
  #outcome: [Value] | undefined;
  #promise: Promise<Value> | undefined;
  #resolve: ((value: Value) => void) | undefined;

  /** Only the first call counts. */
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
