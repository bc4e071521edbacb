/** What Diameter messages look like in a trace. */
import type { Trace } from '../../trace/trace.ts';
import { CommandCode, first, resultOf, type Avps } from './dictionary.ts';

export type DiameterTap = (direction: 'in' | 'out', peer: string, command: number, avps: Avps) => void;

export function tapDiameter(trace: Trace): DiameterTap {
  return (kind, name, command, avps) => {
    const party = trace.join({ name, protocol: 'Diameter' });
    if (party === undefined || !trace.takesMore()) return;
    const code = resultOf(avps);
    const stem = command === CommandCode.creditControl ? 'CC' : command === CommandCode.reAuth ? 'RA' : 'AS';
    const type = ['', ' initial', ' update', ' termination'][first(avps, 'CC-Request-Type') ?? 0] ?? '';
    const label = code === undefined ? `${stem}R${type}` : `${stem}A ${code}`;
    trace.add({ kind, party, label, isTrouble: (code ?? 0) >= 3000 }, { json: trace.asJson(avps) });
  };
}
