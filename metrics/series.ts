/** prom-client metrics whose values are read afresh at each scrape, so that a series ends with the thing it describes. */
import { Counter, Gauge, Histogram, type Registry } from 'prom-client';
import type { Distribution, Tally } from './stats.ts';

export type Labels = Record<string, string>;
export type Samples<Value> = () => Iterable<readonly [Labels, Value]>;

export interface Series {
  counter(name: string, help: string, labelNames: string[], samples: Samples<number>): void;
  gauge(name: string, help: string, labelNames: string[], samples: Samples<number>): void;
  histogram(name: string, help: string, labelNames: string[], samples: Samples<Distribution>): void;
}

export function split(label: string, { counts }: Tally, labels: Labels = {}): [Labels, number][] {
  return [...counts].map(([key, count]) => [{ ...labels, [label]: key }, count]);
}

export function seriesIn(registry: Registry): Series {
  const common = (name: string, help: string, labelNames: string[]) => ({
    name: `slphost_${name}`,
    help,
    labelNames,
    registers: [registry],
  });
  const plain =
    (Metric: typeof Counter | typeof Gauge): Series['counter'] =>
    (name, help, labelNames, samples) => {
      const metric: Counter | Gauge = new Metric({
        ...common(name, help, labelNames),
        collect() {
          metric.reset();
          for (const [labels, value] of samples()) metric.inc(labels, value);
        },
      });
    };
  return {
    counter: plain(Counter),
    gauge: plain(Gauge),
    histogram(name, help, labelNames, samples) {
      const metric = new Histogram(common(name, help, labelNames));
      // prom-client can only be told observations one by one, so the buckets are given where it reads them.
      const get = () =>
        Promise.resolve({
          name: `slphost_${name}`,
          help,
          type: 'histogram',
          values: [...bucketsOf(`slphost_${name}`, samples)],
        });
      Object.assign(metric, { get, getForPromString: get });
    },
  };
}

function* bucketsOf(
  name: string,
  samples: Samples<Distribution>,
): Generator<{ metricName: string; labels: Labels; value: number }> {
  for (const [labels, { bounds, counts, sum }] of samples()) {
    let total = 0;
    for (const [bucket, count] of counts.entries()) {
      total += count;
      yield { metricName: `${name}_bucket`, labels: { ...labels, le: String(bounds[bucket] ?? '+Inf') }, value: total };
    }
    yield { metricName: `${name}_sum`, labels, value: sum };
    yield { metricName: `${name}_count`, labels, value: total };
  }
}
