import { useMemo, useRef } from 'preact/hooks';
import type { PluginStatus } from '../../src/api/routes/shapes.ts';

export const SAMPLES = 60;

/** `rate` and `errors` are for each second, and `cpu` is percent of a core. */
export type Sample = Record<'rate' | 'errors' | 'cpu' | 'tasks' | 'heap', number>;
export type History = Map<string, { samples: Sample[]; last: PluginStatus; at: number }>;

export const keyOf = ({ tenant, name }: PluginStatus): string => `${tenant}/${name}`;

/** The host gives totals, so a rate is the difference between two of its answers. */
export function useHistory(plugins: PluginStatus[] | undefined): History {
  const known = useRef<History>(new Map());
  return useMemo(() => {
    const at = performance.now();
    const entries = (plugins ?? []).map((last) => {
      const before = known.current.get(keyOf(last));
      const rise = (total: 'tasksEnded' | 'errors' | 'cpuSeconds'): number =>
        before ? (Math.max(last[total] - before.last[total], 0) * 1000) / (at - before.at) : 0;
      const sample = {
        rate: rise('tasksEnded'),
        errors: rise('errors'),
        cpu: 100 * rise('cpuSeconds'),
        tasks: last.tasks,
        heap: last.heapBytes,
      };
      return [keyOf(last), { samples: [...(before?.samples ?? [sample]), sample].slice(-SAMPLES), last, at }] as const;
    });
    return (known.current = new Map(entries));
  }, [plugins]);
}
