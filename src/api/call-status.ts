import type { Call } from '../calls/call.ts';
import type { Leg } from '../calls/leg.ts';
import type { CallStatus } from './routes/shapes.ts';

/** A leg whose session has ended stays in its call until its last transaction has. */
export const liveLegsOf = ({ legs }: Call): Leg[] => legs.filter(({ session }) => session.state !== 'ended');

export function statusOf(call: Call, legs: readonly Leg[] = liveLegsOf(call)): CallStatus {
  const { id, table, version, control, hasOutlived, answeredTime, trace } = call;
  return {
    id,
    slp: table.plugin.name,
    version,
    control,
    hasOutlived,
    answeredAt: answeredTime === undefined ? undefined : new Date(answeredTime).toISOString(),
    trace: trace?.heading.id,
    legs: legs.map((leg) => ({
      userid: leg.dialogue.peer.id,
      dialogue: leg.dialogue.id,
      state: leg.session.state,
      isLinked: call.linkedTo(leg) !== undefined,
    })),
  };
}
