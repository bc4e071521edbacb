/** A call as plain data, and the call that is made from that. */
import { wallTime } from '../base/clock.ts';
import type { CallRecord, RecordSnapshot } from '../charging/call-record.ts';
import type { Dialogue } from '../dialogue/dialogue.ts';
import { snapshotOf, type DialogueSnapshot } from '../dialogue/snapshot.ts';
import type { CallTable } from './call-table.ts';
import type { Call, OnFailure } from './call.ts';
import type { Described, Description } from './description.ts';
import type { Leg } from './leg.ts';

interface LegSnapshot extends Pick<Leg, 'isOutgoing' | 'rewritesOrigin' | 'allow' | 'hadRecord'> {
  /** Indexes into the call's `descriptions`, or -1. */
  sent: number;
  received: number;
  isOwn: boolean;
  record: RecordSnapshot | undefined;
  /** Whether the other leg's record charges for the time with this one. */
  isRated: boolean;
}

/** What a call needs to go on. */
export interface BridgeSnapshot extends Pick<Call, 'id' | 'version' | 'shard' | 'saved'> {
  onFailure: OnFailure;
  /** Milliseconds since 1970. */
  answeredAt: number;
  descriptions: Described[];
  legs: [LegSnapshot, LegSnapshot];
}

export interface CallSnapshot {
  kind: 'call';
  tenant: string;
  slp: string;
  /** Those of the established legs. The two of a `bridge` come first. */
  dialogues: DialogueSnapshot[];
  /** A call without one is stored only so that its parties can be sent a BYE. */
  bridge: BridgeSnapshot | undefined;
}

export function snapshotOfCall(call: Call): CallSnapshot | undefined {
  const pair = call.isUp && call.outlivesInstance ? call.pair : undefined;
  const legs = pair && call.legs.length > 2 ? [...new Set([...pair, ...call.legs])] : (pair ?? call.legs);
  const all = legs.map(({ dialogue, session }) => (session.state === 'established' ? snapshotOf(dialogue) : undefined));
  const dialogues = all.filter((dialogue) => dialogue !== undefined);
  if (dialogues.length === 0) return undefined;
  const bridge = pair && all[0] && all[1] && snapshotOfBridge(call, pair);
  return { kind: 'call', tenant: call.tenant.name, slp: call.table.plugin.name, dialogues, bridge };
}

function snapshotOfBridge(call: Call, [first, second]: readonly [Leg, Leg]): BridgeSnapshot {
  const descriptions: Description[] = [];
  const indexOf = (description: Description | undefined): number => {
    if (description && !descriptions.includes(description)) descriptions.push(description);
    return description ? descriptions.indexOf(description) : -1;
  };
  const snapshotOfLeg = (
    { isOutgoing, rewritesOrigin, allow, media, record, hadRecord, ratedIn }: Leg,
    other: Leg,
  ): LegSnapshot => ({
    isOutgoing,
    rewritesOrigin,
    allow,
    sent: indexOf(media.sent),
    received: indexOf(media.received),
    isOwn: media.isOwn,
    record: record?.snapshot(call),
    hadRecord: hadRecord || record !== undefined,
    isRated: ratedIn !== undefined && ratedIn === other.record,
  });
  const { id, version, shard, saved, onFailure, answeredTime = 0 } = call;
  return {
    id,
    version,
    shard,
    saved,
    onFailure,
    answeredAt: Math.round(answeredTime),
    legs: [snapshotOfLeg(first, second), snapshotOfLeg(second, first)],
    descriptions: descriptions.map((description) => description.snapshot()),
  };
}

/** Makes a call that the host relays. With `onFailure: keep` it waits for the plugin's next instance. */
export function restoreCall(
  table: CallTable,
  { id, version, shard, saved, onFailure, answeredAt, legs, descriptions: contents }: BridgeSnapshot,
  dialogues: [Dialogue, Dialogue],
  recordOf: (snapshot: RecordSnapshot, call: Call) => CallRecord,
): Call {
  const { tenant, context } = table.plugin;
  const call = table.open(version, shard, onFailure, id);
  const descriptions = contents.map((content) => table.descriptions.create(content));
  const restoreLeg = (dialogue: Dialogue, snapshot: LegSnapshot): Leg => {
    const leg = call.addLeg(dialogue, undefined, snapshot.isOutgoing);
    dialogue.owner = leg;
    leg.rewritesOrigin = snapshot.rewritesOrigin;
    leg.allow = snapshot.allow;
    leg.hadRecord = snapshot.hadRecord;
    leg.media.sent = descriptions[snapshot.sent]?.hold(tenant);
    leg.media.received = descriptions[snapshot.received]?.hold(tenant);
    leg.media.isOwn = snapshot.isOwn;
    leg.record = snapshot.record && recordOf(snapshot.record, call);
    return leg;
  };
  const [first, second] = [restoreLeg(dialogues[0], legs[0]), restoreLeg(dialogues[1], legs[1])];
  if (legs[0].isRated) first.ratedIn = second.record;
  if (legs[1].isRated) second.ratedIn = first.record;
  call.answered(true, context.clock.now() - (wallTime(context.clock) - answeredAt));
  call.link(first, second);
  call.save(saved);
  call.hasOutlived = true;
  call.detach();
  if (onFailure === 'keep') table.resumptions.add(call);
  return call;
}
