import { METRIC_NAME } from '../../contract/boundary/services.ts';
import type { Runtime } from './runtime.ts';

export interface Meter {
  readonly kind: 'counter' | 'gauge';
  readonly name: string;
  /** A gauge's value, or what a counter has gained in this turn. */
  value: number;
}

/** The plugin's own counters and gauges. The host is told once in a turn of each that has changed. */
export class Meters {
  readonly #runtime: Runtime;
  readonly #all = new Map<string, Meter>();
  readonly #changed = new Set<Meter>();

  constructor(runtime: Runtime) {
    this.#runtime = runtime;
  }

  find(kind: Meter['kind'], name: unknown): Meter {
    const { outbox, setup } = this.#runtime;
    if (typeof name !== 'string' || !METRIC_NAME.test(name))
      throw new TypeError(`a ${kind}'s name must be up to 100 letters, digits, _ and ., beginning with a letter or _`);
    const known = this.#all.get(`${kind} ${name}`);
    if (known) return known;
    if (this.#all.size >= setup.limits.metrics) throw outbox.overLimit('metrics', 'counters and gauges');
    const meter = { kind, name, value: 0 };
    this.#all.set(`${kind} ${name}`, meter);
    this.#changed.add(meter);
    return meter;
  }

  set(meter: Meter, value: number): void {
    if (!Number.isFinite(value)) throw new RangeError(`the ${meter.kind} ${meter.name} takes finite numbers only`);
    meter.value = value;
    this.#changed.add(meter);
  }

  report(): void {
    if (this.#changed.size === 0) return;
    for (const meter of this.#changed) {
      this.#runtime.outbox.tell([meter.kind, meter.name, meter.value]);
      if (meter.kind === 'counter') meter.value = 0;
    }
    this.#changed.clear();
  }
}
