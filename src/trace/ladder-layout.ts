/** Lays a trace out as a ladder, for the console and the terminal alike. */
import type { TraceEvent, WholeTrace } from './shapes.ts';

export interface Lifeline {
  name: string;
  role: string;
}

/** An arrow between two lifelines. If `from` equals `to`, it is a note on the SLP's lifeline. */
export interface Arrow extends Omit<TraceEvent, 'party'> {
  from: number;
  to: number;
}

/**
 * The SLP's lifeline goes between the party that started the trace and all others. Consecutive features share one row.
 */
export function layOut({ slp, parties, events }: WholeTrace): { lifelines: Lifeline[]; arrows: Arrow[] } {
  const isService = (party: number): number => Number(party > 0 && parties[party]?.dialogue === undefined);
  const order = [...parties.keys()].sort((a, b) => isService(a) - isService(b));
  const lifelines: Lifeline[] = order.map((party) => ({
    name: parties[party]?.name ?? '',
    role: parties[party]?.protocol ?? '',
  }));
  const centre = Math.min(lifelines.length, 1);
  lifelines.splice(centre, 0, { name: slp || 'host', role: slp ? 'SLP' : 'no SLP' });

  const arrows: Arrow[] = [];
  for (const { party, ...event } of events) {
    const last = arrows.at(-1);
    const place = party === undefined ? centre : party === 0 ? 0 : order.indexOf(party) + 1;
    const [from, to] = event.kind === 'in' ? [place, centre] : [centre, place];
    if (event.kind !== 'feature') {
      arrows.push({ ...event, from, to });
    } else if (last?.kind === 'feature') {
      if (!last.label.split(', ').includes(event.label)) last.label += `, ${event.label}`;
      last.detail += `\n${event.label}  ${event.detail}`;
    } else {
      arrows.push({ ...event, detail: `${event.label}  ${event.detail}`, from, to });
    }
  }
  return { lifelines, arrows };
}
