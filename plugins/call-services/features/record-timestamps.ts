import type { Leg } from 'slphost/calls';
import { defineFeature } from 'slphost/features';
import type { Jsip } from 'slphost/rtclib';

/**
 * Notes when each leg's INVITE and its final response came or went, and when the call first rang. `mode "inbound"` looks at
 * the trigger, and `mode "outbound"` at what is sent. Times are in milliseconds since 1970.
 */
export const recordTimestamps = defineFeature({
  name: 'RecordTimestamps',
  parameters: { mode: ['inbound', 'outbound'] },
  counters: ['RequestTimestampSet', 'ResponseTimestampSet'],
  state: () => ({
    PerLegInitialRequestTimeMillis: new Map<string, number>(),
    PerLegFinalResponseTimeMillis: new Map<string, number>(),
    InitialRingingResponseTimestamp: undefined as number | undefined,
    /** The latest of the final responses. */
    FinalResponseTimeMillis: undefined as number | undefined,
    /** By each leg's place in the call. A leg that is re-routed passes its name on, and the times are then the new leg's. */
    timedLegs: new Map<number, 'requested' | 'concluded'>(),
  }),

  run({ session, call, trigger, outgoing, parameters, count }) {
    const { timedLegs } = session;

    function noteRequest(leg: Leg, time: number): void {
      if (timedLegs.has(call.legs.indexOf(leg))) return;
      timedLegs.set(call.legs.indexOf(leg), 'requested');
      session.PerLegInitialRequestTimeMillis.set(leg.name, time);
      session.PerLegFinalResponseTimeMillis.delete(leg.name);
      count('RequestTimestampSet');
    }

    function noteResponse(leg: Leg, code: number, time: number): void {
      if (code === 180) session.InitialRingingResponseTimestamp ??= time;
      if (code < 200 || timedLegs.get(call.legs.indexOf(leg)) === 'concluded') return;
      timedLegs.set(call.legs.indexOf(leg), 'concluded');
      session.PerLegFinalResponseTimeMillis.set(leg.name, (session.FinalResponseTimeMillis = time));
      count('ResponseTimestampSet');
    }

    function note(leg: Leg, message: Jsip, time: number): void {
      if (message === leg.invite) return noteRequest(leg, time);
      if (message.type !== 'INVITE' || message.code === 0 || message.cseq !== leg.invite.cseq) return;
      if (leg.startedAt !== undefined) noteRequest(leg, leg.startedAt);
      noteResponse(leg, message.code, time);
    }

    if (parameters.mode !== 'outbound')
      return trigger.leg && trigger.message && note(trigger.leg, trigger.message, trigger.time);
    // What features have sent themselves has gone already.
    for (const leg of call.legs) {
      if (leg.startedAt !== undefined) noteRequest(leg, leg.startedAt);
      if (leg.direction === 'incoming' && leg.concludedAt !== undefined) noteResponse(leg, 200, leg.concludedAt);
    }
    // The INVITEs of a call that nobody has placed wait their turn, and are noted above when they have gone.
    const isPlaced = call.caller?.direction === 'incoming';
    for (const { leg, message } of outgoing) if (isPlaced || leg.state !== 'new') note(leg, message, Date.now());
  },
});
