import { statusPhrase } from '../../../sandbox/contract/protocol/status.ts';
import { fitted } from '../../base/log/terminal.ts';

const GAP = 28;
const MARGIN = 9;

const stamped = (ms: number, line: string): string =>
  `${(ms / 1000).toFixed(3).padStart(MARGIN - 1)} ${line.trimEnd()}`;

/** What a message is, in a few words. */
export function labelOf({ Type, Code, CSeq }: Record<string, unknown>): string {
  const what = typeof Code === 'number' ? `${Code} ${statusPhrase(Code)}` : typeof Type === 'string' ? Type : '?';
  return typeof CSeq === 'number' ? `${what} (${CSeq})` : what;
}

/** Draws messages between parties, line by line, for a terminal. */
export class Ladder {
  readonly #parties: string[];

  constructor(parties: string[]) {
    this.#parties = parties;
  }

  head(): string {
    const names = this.#parties.map((name) => fitted(name, GAP - 1).padEnd(GAP));
    return (' '.repeat(MARGIN) + names.join('')).trimEnd();
  }

  /** `from` and `to` are indexes into the list of parties; `ms` is the time since the start. */
  rung(ms: number, from: number, to: number, label: string): string {
    const [left, right] = [Math.min(from, to), Math.max(from, to)];
    const room = (right - left) * GAP - 2;
    const text = ` ${fitted(label, room - 4)} `;
    const shaft = text.padStart(Math.ceil((room + text.length) / 2), '─').padEnd(room, '─');
    const lifeline = '│'.padEnd(GAP);
    const arrow = from < to ? `│${shaft}▶` : `│◀${shaft}`;
    const line = lifeline.repeat(left) + arrow + lifeline.repeat(this.#parties.length - right);
    return stamped(ms, line);
  }

  /** Something that happens at one party. */
  note(ms: number, at: number, label: string): string {
    return stamped(ms, `${'│'.padEnd(GAP).repeat(at)}├ ${fitted(label, 3 * GAP)}`);
  }
}
