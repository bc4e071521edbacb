import { runtime } from '../runtime/current-runtime.ts';

/** A number that only rises. */
export interface Counter {
  inc(amount?: number): void;
}

/** A number that rises and falls. */
export interface Gauge {
  set(value: number): void;
  inc(amount?: number): void;
  dec(amount?: number): void;
}

/**
 * This plugin's counter of that name, published as `slphost_plugin_events_total{name="…"}`. It keeps its value across
 * reloads.
 *
 * @throws RangeError if the plugin has `limits.metrics` counters and gauges already.
 */
export function counter(name: string): Counter {
  const { meters } = runtime();
  const meter = meters.find('counter', name);
  return {
    inc(amount = 1) {
      if (amount < 0) throw new RangeError(`the counter ${name} cannot fall`);
      meters.set(meter, meter.value + amount);
    },
  };
}

/**
 * This plugin's gauge of that name, published as `slphost_plugin_value{name="…"}`. Each instance starts from 0, and the
 * newest instance's value is published.
 *
 * @throws RangeError if the plugin has `limits.metrics` counters and gauges already.
 */
export function gauge(name: string): Gauge {
  const { meters } = runtime();
  const meter = meters.find('gauge', name);
  return {
    set: (value) => meters.set(meter, value),
    inc: (amount = 1) => meters.set(meter, meter.value + amount),
    dec: (amount = 1) => meters.set(meter, meter.value - amount),
  };
}
