/** What `slphost/calls` saves with a call, so that the next instance can make its objects again. */
import { jsipMsgReq, type Jsip, type ResumedCall, type ResumedLeg } from '../rtclib/index.ts';
import type { Leg } from './leg.ts';

/** The format's number. It is saved because the next instance may bundle a different edition of this library. */
const FORMAT = 1;

/** The headers of an INVITE that say who is in the call. The others can be of any size, and are not saved. */
const IDENTITY_HEADERS = ['Request-URI', 'From', 'To', 'Router', 'From-Name', 'P-Asserted-Identity', 'Privacy'];
const MAX_HEADER_LENGTH = 512;

/** @internal */
export interface SavedLeg extends Pick<Leg, 'name' | 'direction' | 'startedAt' | 'concludedAt' | 'code' | 'endedBy'> {
  userid: string;
  cseq: number;
  headers: Record<string, string>;
}

/** @internal */
export interface SavedCall {
  format: number;
  legs: SavedLeg[];
  /** Indexes into `legs`. `pair` is the two bridged legs. `caller` is -1 if the call has no caller. */
  pair: [number, number];
  caller: number;
}

/** @internal `state` is the JSON of what the plugin has saved itself. */
export function writeSaved(legs: Leg[], pair: [Leg, Leg], caller: Leg | undefined, state: string): string {
  const call: SavedCall = {
    format: FORMAT,
    legs: legs.map(savedLegOf),
    pair: [legs.indexOf(pair[0]), legs.indexOf(pair[1])],
    caller: caller ? legs.indexOf(caller) : -1,
  };
  return `[${JSON.stringify(call)},${state}]`;
}

/**
 * @internal If nothing was saved, the call is rebuilt from its two bridged legs, with an incoming one as the caller.
 */
export function readSaved({ legs, saved }: ResumedCall): [call: SavedCall, state: unknown] {
  const parsed: unknown = saved === undefined ? undefined : JSON.parse(saved);
  const [call, state] = Array.isArray(parsed) ? (parsed as [Partial<SavedCall> | null, unknown]) : [];
  const isOurs = call?.format === FORMAT;
  // What was saved before the answer has no pair.
  if (isOurs && call.pair?.[0] !== call.pair?.[1]) return [call as SavedCall, state];
  const caller = legs[1].session.direction === 'incoming' && legs[0].session.direction === 'outgoing' ? 1 : 0;
  const plain = legs.map((leg, index) => plainLegOf(leg, index === caller ? 'caller' : 'callee'));
  return [{ format: FORMAT, legs: plain, pair: [0, 1], caller }, isOurs ? state : undefined];
}

/** @internal The leg's INVITE, as far as it was saved. A leg that had ended has no dialogue in this instance. */
export function inviteOf({ headers, userid, cseq }: SavedLeg, resumed: ResumedLeg | undefined): Jsip {
  const invite = jsipMsgReq('INVITE', '', '', '', resumed?.dialogueId ?? '');
  Object.assign(invite.rawMsg, headers);
  return Object.assign(invite, { cseq, userid, session: resumed?.session });
}

function savedLegOf({ name, direction, startedAt, concludedAt, code, endedBy, invite }: Leg): SavedLeg {
  const headers: SavedLeg['headers'] = {};
  for (const header of IDENTITY_HEADERS) {
    const value = invite.getString(header);
    if (value !== undefined) headers[header] = shortened(value);
  }
  return { name, direction, startedAt, concludedAt, code, endedBy, userid: invite.userid, cseq: invite.cseq, headers };
}

/** JSON takes up to six characters for one, and a caller must not be able to fill `limits.callState` with that. */
function shortened(value: string): string {
  const text = value.slice(0, MAX_HEADER_LENGTH);
  return JSON.stringify(text).length <= MAX_HEADER_LENGTH + 16 ? text : text.slice(0, MAX_HEADER_LENGTH / 6);
}

function plainLegOf({ session: { direction, requestUri, from, to }, userid }: ResumedLeg, name: string): SavedLeg {
  const isIncoming = direction === 'incoming';
  return {
    name,
    direction,
    startedAt: undefined,
    concludedAt: undefined,
    code: 200,
    endedBy: undefined,
    userid: isIncoming ? userid : '',
    cseq: 1,
    headers: isIncoming
      ? { 'Request-URI': from, From: to, To: from }
      : { 'Request-URI': requestUri, From: from, To: to },
  };
}
