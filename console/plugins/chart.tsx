import { SAMPLES } from './history.ts';

const HEIGHT = 30;

interface ChartProps {
  title: string;
  values: number[];
  show: (value: number) => string;
  /** With one, a bar shows how much of it is taken. */
  limit?: number;
  /** The least top of the scale, so that noise stays flat. */
  floor: number;
  isTrouble?: boolean;
}

/** The latest value, and a line of those before it, newest at the right. */
export function Chart({ title, values, show, limit, floor, isTrouble }: ChartProps) {
  const now = values.at(-1) ?? 0;
  const top = Math.max(floor, ...values) * 1.1;
  const left = SAMPLES - values.length;
  const points = values.map((value, at) => `${left + at},${(HEIGHT - (value / top) * HEIGHT).toFixed(1)}`).join(' ');
  return (
    <figure class={`chart ${isTrouble || now > 0.9 * (limit ?? Infinity) ? 'bad' : ''}`}>
      <figcaption>
        {title}
        <span>
          <b>{show(now)}</b> {limit !== undefined && <small>of {show(limit)}</small>}
        </span>
      </figcaption>
      <svg viewBox={`0 0 ${SAMPLES - 1} ${HEIGHT}`} preserveAspectRatio="none" aria-hidden="true">
        <polygon points={`${left},${HEIGHT} ${points} ${SAMPLES - 1},${HEIGHT}`} />
        <polyline points={points} />
      </svg>
      {limit !== undefined && <progress aria-label={`${title} against its limit`} max={limit} value={now} />}
    </figure>
  );
}
