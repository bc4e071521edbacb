/** A clock that moves only when it is told to. */
export class FakeClock {
  skew = 0;
  #timers = new Set();

  get pending() {
    return this.#timers.size;
  }

  now() {
    return this.skew;
  }

  after(ms, action) {
    const timer = { at: this.skew + ms, action };
    this.#timers.add(timer);
    return { cancel: () => this.#timers.delete(timer) };
  }

  advance(ms) {
    const end = this.skew + ms;
    for (;;) {
      let next;
      for (const timer of this.#timers) if (timer.at <= end && (!next || timer.at < next.at)) next = timer;
      if (!next) break;
      this.#timers.delete(next);
      this.skew = next.at;
      next.action();
    }
    this.skew = end;
  }
}
