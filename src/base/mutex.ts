/** Runs jobs one after another, in the order in which they are given. */
export class Mutex {
  #last: Promise<unknown> = Promise.resolve();

  run<Result>(job: () => Promise<Result>): Promise<Result> {
    const result = this.#last.then(job);
    this.#last = result.catch(() => undefined);
    return result;
  }

  /** Resolves when the jobs given so far are over. */
  async idle(): Promise<void> {
    await this.#last;
  }
}
