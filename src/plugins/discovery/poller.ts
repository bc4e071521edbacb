import type { Bundler } from '../../../sandbox/bundler/bundler.ts';
import type { Inputs } from '../../../sandbox/bundler/inputs.ts';

/** The pause between two rounds is at least `leastMs`, and so long that polling takes at most `share` of a core. */
const PACES = {
  /** With `reload.poll`, polling is the only way in which a change is seen. */
  alone: { leastMs: 100, share: 0.02 },
  /** Otherwise it only finds the changes that the file system has not reported. */
  besideEvents: { leastMs: 2000, share: 0.005 },
};
/** A round that was held up, as by a pause of the process, must not put the next one off for long. */
const LONGEST_PAUSE_MS = 30_000;

export interface Polled {
  inputs: Inputs;
  changed(): void;
}

/** Compares files with what the last builds saw. A build thread does the looking, since a file system can block. */
export class Poller {
  readonly #bundler: Bundler;
  readonly #pace: (typeof PACES)[keyof typeof PACES];
  readonly #polled: () => Polled[];
  #timer: NodeJS.Timeout | undefined;
  #isStopped = false;

  constructor(bundler: Bundler, isAlone: boolean, polled: () => Polled[]) {
    this.#bundler = bundler;
    this.#pace = isAlone ? PACES.alone : PACES.besideEvents;
    this.#polled = polled;
  }

  start(): void {
    if (!this.#timer) this.#schedule(0);
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  #schedule(lastRoundMs: number): void {
    const { leastMs, share } = this.#pace;
    const pause = Math.min(Math.max(leastMs, lastRoundMs / share), LONGEST_PAUSE_MS);
    if (!this.#isStopped) this.#timer = setTimeout(() => void this.#poll(), pause).unref();
  }

  async #poll(): Promise<void> {
    const polled = this.#polled();
    // If the thread fails, the next round has another.
    const round = await this.#bundler.stamp(polled.map(({ inputs }) => inputs.entries)).catch(() => undefined);
    for (const [index, stamp] of round?.stamps.entries() ?? []) {
      const each = polled[index];
      if (this.#isStopped || !each || each.inputs.stamp === stamp) continue;
      each.inputs.stamp = stamp;
      each.changed();
    }
    this.#schedule(round?.ms ?? 0);
  }
}
