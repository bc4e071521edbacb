/** A trace as a script for `slphost play`, in which JSIP users stand in for all of its parties. */
import { hasBody, type Message } from '../../sandbox/contract/protocol/message.ts';
import type { Exchanged, Trace } from './trace.ts';

interface Step {
  type: 'send' | 'recv';
  timeout?: string;
  value: Record<string, unknown>;
  vars?: Record<string, string>;
}

type Line = Omit<Exchanged, 'json'> & { message: Message };

/** After the call is answered, longer pauses are cut to this length. */
const LONGEST_PAUSE_MS = 1000;
/** A shorter pause is only processing time, so the script leaves it out. */
const SHORTEST_PAUSE_MS = 50;
/** A longer pause needs an explicit `timeout`. By default, `slphost play` waits twice this long for a message. */
const USUAL_WAIT_MS = 10_000;

export function scriptOf({ exchanged, parties }: Trace): { users: Record<string, Step[]> } {
  const lines = exchanged.map(({ json, ...line }) => ({ ...line, message: JSON.parse(json) as Message }));
  const users = new Map<string, { steps: Step[]; ms: number }>();
  const openers = new Map<number, Line>();
  for (const line of hurried(withoutKeepAlives(lines))) {
    const { party, direction, message, ms } = line;
    const opener = openers.get(party) ?? line;
    const name = parties[party]?.name ?? '';
    // A client cannot connect as a trunk, so it connects as the number behind the trunk.
    const userid = name.startsWith('trunk:') ? opener.message[opener.direction === 'in' ? 'From' : 'To'] : name;
    const user = users.get(userid) ?? { steps: [], ms: 0 };
    const pause = Math.round(ms - user.ms);
    users.set(userid, user);
    openers.set(party, opener);
    if (direction === 'in') user.steps.push(sending(message, party, opener.direction === 'out', pause));
    else user.steps.push(receiving(message, party, opener === line, pause));
    user.ms = ms;
  }
  return { users: Object.fromEntries([...users].map(([userid, { steps }]) => [userid, steps])) };
}

/** The host's ids and numbers differ from run to run, so they go through variables. */
const [idOf, cseqOf] = [
  (party: number) => `$leg${party}`,
  (party: number, { CSeq }: Message) => `$leg${party}.${CSeq}`,
];

function sending(message: Message, party: number, isCallee: boolean, pause: number): Step {
  const vars = {
    ...(isCallee && { DialogueID: idOf(party) }),
    ...(message.Type === 'RESPONSE' && { CSeq: cseqOf(party, message) }),
  };
  const value = Object.fromEntries(Object.entries(message).filter(([name]) => !(name in vars)));
  return { type: 'send', ...(pause >= SHORTEST_PAUSE_MS && { timeout: `${pause}ms` }), value, vars };
}

function receiving(message: Message, party: number, isFirst: boolean, pause: number): Step {
  const timeout = pause > USUAL_WAIT_MS ? { timeout: `${pause + USUAL_WAIT_MS}ms` } : {};
  const { Type, Code, CSeq } = message;
  if (Type === 'RESPONSE') return { type: 'recv', ...timeout, value: { Type, Code, CSeq } };
  const vars = { ...(isFirst && { [idOf(party)]: 'DialogueID' }), [cseqOf(party, message)]: 'CSeq' };
  return { type: 'recv', ...timeout, value: { Type }, vars };
}

/** Drops keep-alive UPDATEs and their responses, because a replay ends before any keep-alive is due. */
function withoutKeepAlives(lines: Line[]): Line[] {
  const dropped = new Set<string>();
  let isAnswered = false;
  return lines.filter(({ party, direction, message }) => {
    isAnswered ||= message.Type === 'RESPONSE' && message.Code >= 200;
    if (message.Type === 'RESPONSE') return !dropped.has(`${party} ${direction === 'out'} ${message.CSeq}`);
    const isKeepAlive = isAnswered && message.Type === 'UPDATE' && !hasBody(message);
    if (isKeepAlive) dropped.add(`${party} ${direction === 'in'} ${message.CSeq}`);
    return !isKeepAlive;
  });
}

/** Shortens the pauses after the caller's first ACK. Earlier ones are kept, because ringing time may affect the SLP. */
function hurried(lines: Line[]): Line[] {
  let [before, saved, isUp] = [0, 0, false];
  return lines.map((line) => {
    if (isUp) saved += Math.max(line.ms - before - LONGEST_PAUSE_MS, 0);
    before = line.ms;
    isUp ||= line.party === 0 && line.message.Type === 'ACK';
    return { ...line, ms: line.ms - saved };
  });
}
